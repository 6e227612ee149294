import { draftMode } from 'next/headers'

export function generateStaticParams() {
  return Array.from({ length: 8 }, (_, n) => ({ name: `jam-${n}` }))
}

export default async function Post({ params }) {
  const version = (await draftMode()).isEnabled ? 'draft' : 'text'
  return <p>{`The ${version} of ${(await params).name}`}</p>
}
