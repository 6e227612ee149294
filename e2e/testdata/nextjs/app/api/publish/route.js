import { revalidatePath } from 'next/cache'

export async function POST(request) {
  globalThis.news = (await request.formData()).get('text')
  revalidatePath('/news')
  return new Response()
}
