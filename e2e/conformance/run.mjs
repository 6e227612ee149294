// Runs http-cache-tests against a Larder binary and against the library, and prints the scores.
// It fails unless the misses are exactly those of expected-misses.tsv.
// Usage: node run.mjs LARDER_BINARY LIBRARY_BINARY SUITE_DIRECTORY
import { execFile, spawn } from 'node:child_process'
import { once } from 'node:events'
import { existsSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { createInterface } from 'node:readline'
import { fileURLToPath, pathToFileURL } from 'node:url'
import { promisify } from 'node:util'

const [larder, library, suite] = process.argv.slice(2)
// The edition on npm has its programs at the top, and later ones in a directory.
const current = existsSync(join(suite, 'test-engine'))
const engine = current ? join(suite, 'test-engine') : suite
const here = name => fileURLToPath(new URL(name, import.meta.url))
const children = []
process.on('exit', () => children.forEach(child => child.kill()))

async function start (command, args, env, stream) {
  const child = spawn(command, args, { env, stdio: ['ignore', 'pipe', 'pipe'] })
  children.push(child)
  const [line] = await once(createInterface({ input: child[stream] }), 'line', { signal: AbortSignal.timeout(30_000) })
  return line
}

// Each of these gives a function that starts a cache in front of an upstream, and returns its address.
const proxyWith = settings => async upstream => {
  const env = { LARDER_UPSTREAM: upstream, LARDER_LISTEN: '127.0.0.1:0', LARDER_ADMIN_LISTEN: '127.0.0.1:0', ...settings }
  return JSON.parse(await start(larder, [], env, 'stderr')).listen
}
const libraryAs = form => upstream => start(library, [form, upstream], {}, 'stdout')

// The names are those that expected-misses.tsv uses.
const subjects = [
  { name: 'tuned', label: 'proxy, LARDER_NEGATIVE_TTL=0 LARDER_SET_COOKIE=store', startCache: proxyWith({ LARDER_NEGATIVE_TTL: '0', LARDER_SET_COOKIE: 'store' }) },
  { name: 'defaults', label: 'proxy, defaults', startCache: proxyWith({}) },
  { name: 'handler', label: 'library, Handler', startCache: libraryAs('handler') },
  { name: 'transport', label: 'library, Transport', startCache: libraryAs('transport') }
]

async function run ({ startCache }) {
  const listening = await start(process.execPath, ['--require', here('loopback.cjs'), join(engine, 'server/server.mjs')],
    { npm_config_protocol: 'http', npm_config_port: '0', npm_config_pidfile: '/dev/null' }, 'stdout')
  const address = await startCache(listening.match(/http:\/\/127\.0\.0\.1:\d+/)[0])
  const { stdout } = await promisify(execFile)(process.execPath, ['--no-warnings', join(engine, 'cli.mjs')],
    { env: { npm_config_base: `http://${address}`, npm_package_config_id: '' }, timeout: 180_000 })
  return JSON.parse(stdout)
}

// The index of the edition on npm leaves out the Surrogate-Control group.
const groups = (await import(pathToFileURL(join(suite, 'tests/index.mjs')))).default
const tests = new Map(groups.flatMap(group => group.tests).map(test => [test.id, test]))

// score prints the totals and returns the tests that were missed.
function score (label, results) {
  const passes = id => results[id] === true && (tests.get(id).depends_on ?? []).every(passes)
  const missed = []
  const totals = ['required', 'optimal'].map(kind => {
    const ids = [...tests.values()].filter(test => !test.browser_only && (test.kind ?? 'required') === kind).map(test => test.id)
    missed.push(...ids.filter(id => !passes(id)))
    return `${kind} ${ids.filter(passes).length} of ${ids.length}`
  })
  console.log(`${label}: ${totals.join(', ')}`)
  return missed
}

const listed = readFileSync(here('expected-misses.tsv'), 'utf8').trim().split('\n').slice(1).map(line => line.split('\t'))
  .filter(([, edition]) => edition === 'both' || edition === (current ? 'current' : 'npm'))

// compare returns a line for each difference between a subject's misses and the list.
function compare ({ name, label }, results) {
  const missed = score(label, results)
  const expected = listed.filter(([, , names]) => names === 'all' || names.split(' ').includes(name)).map(([id]) => id)
  const cause = id => results[id] === true ? `it depends on ${tests.get(id).depends_on}` : results[id]
  return [
    ...missed.filter(id => !expected.includes(id)).map(id => `${name}: unexpected miss: ${id}: ${cause(id)}`),
    ...expected.filter(id => !missed.includes(id)).map(id => `${name}: listed as a miss, but passes: ${id}`)
  ]
}

const results = await Promise.all(subjects.map(run))
const surprises = subjects.flatMap((subject, i) => compare(subject, results[i]))
surprises.forEach(line => console.error(line))
process.exit(surprises.length > 0 ? 1 : 0)
