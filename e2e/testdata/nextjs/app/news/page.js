import { revalidatePath } from 'next/cache'

export const revalidate = 3600

async function publish(form) {
  'use server'
  globalThis.news = form.get('text')
  revalidatePath('/news')
}

export default function News() {
  return <form action={publish}>{`News: ${globalThis.news ?? 'none'}`}</form>
}
