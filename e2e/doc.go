// Package e2e holds black-box tests of the built binary, over real sockets.
//
// A scenario starts an origin with a script, starts Larder in front of it, sends
// requests and checks the counts. Gates and the figures in /stats order its
// races, and larder.advance ages the cache, so that no test sleeps.
package e2e
