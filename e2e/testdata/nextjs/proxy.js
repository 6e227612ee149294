import { NextResponse } from 'next/server'

// This middleware guards a page that is prerendered, and so says that it may be shared.
export function proxy(request) {
  if (!request.cookies.has('any_name')) return NextResponse.redirect(new URL('/', request.url))
}

export const config = { matcher: '/members' }
