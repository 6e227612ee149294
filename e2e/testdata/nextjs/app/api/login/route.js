import { cookies } from 'next/headers'

export async function POST(request) {
  const jar = await cookies()
  jar.set('any_name', (await request.formData()).get('user'))
  return new Response()
}
