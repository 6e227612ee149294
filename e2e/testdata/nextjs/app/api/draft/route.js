import { draftMode } from 'next/headers'

export async function GET() {
  const mode = await draftMode()
  mode.enable()
  return new Response()
}
