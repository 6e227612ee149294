package redis

import goredis "github.com/redis/go-redis/v9"

// prelude starts each script that computes with numbers or writes after a command
// whose result may vary, such as INFO, TIME, PTTL or XTRIM. Redis 6 can be set to
// allow such a write only if the script asks for its effects to be replicated.
//
// Scripts run under Lua 5.1 in Redis and Valkey, and under 5.4 in Dragonfly, which
// convert between strings, integers and floats differently. So text becomes a number
// only through tonumber, and a computed number becomes text only through decimal.
const prelude = `
if redis.replicate_commands then redis.replicate_commands() end

local function decimal(n) return string.format('%.0f', n) end
`

// readPrelude takes a key of the wrong type for an absent one. Any other error,
// such as READONLY, must reach the client in the server's own form. Servers differ
// in what a script may throw, so the command is repeated for the server to raise it.
const readPrelude = `
local function read(...)
  local reply = redis.pcall(...)
  if type(reply) ~= 'table' or not reply.err then return reply end
  if string.find(reply.err, 'WRONGTYPE') then return false end
  return redis.call(...)
end
`

// clockPrelude reads the server's clock, so that the replicas' clocks play no part.
// It returns Unix microseconds, and by how many they may have been rounded down.
// Where scripts may not call TIME, the ID that the server gives a stream's first entry
// tells the millisecond. That takes a scratch key, which is left deleted; without one
// the result is nil.
const clockPrelude = `
local function clock(scratch)
  local time = redis.pcall('TIME')
  if not time.err then return tonumber(time[1]) * 1000000 + tonumber(time[2]), 0 end
  if not scratch then return nil end
  redis.call('DEL', scratch)
  local id = redis.call('XADD', scratch, '*', 'clock', '')
  redis.call('DEL', scratch)
  return tonumber(string.match(id, '^%d+')) * 1000, 1000
end
`

// The log is a stream whose IDs are EPOCH-NUMBER. Each record has a nonce, the
// nonce of the record before it, the server's run_id and a body. A new epoch
// starts whenever purges may have been lost: the stream is gone, it has been
// rewound, or it is on a server that has restarted or been promoted. An epoch is
// the time at which it began, or one more than the last if that is later.
//
// A full server lets a script go on once it has written. So those that carry
// purges begin with a command that can only free memory.
const logPrelude = prelude + readPrelude + clockPrelude + `
local function append(epoch, number, nonce, previous, server, body)
  redis.call('XTRIM', KEYS[1], 'MAXLEN', '~', 10000)
  redis.call('XADD', KEYS[1], epoch .. '-' .. decimal(number),
    'nonce', nonce, 'previous', previous, 'server', server, 'body', body)
end

local function last_record(fresh_nonce, lost, now)
  local info = redis.pcall('INFO', 'server')
  local server = type(info) == 'string' and string.match(info, 'run_id:(%x+)') or ''
  local last = (read('XREVRANGE', KEYS[1], '+', '-', 'COUNT', 1) or {})[1]
  local epoch, number = '0', 0
  if last then
    epoch, number = string.match(last[1], '(%d+)%-(%d+)')
    number = tonumber(number)
    local written_on = last[2][6]
    if written_on and (written_on == server or written_on == '' or server == '') and not lost(epoch, number) then
      return epoch, number, last[2][2], server == '' and written_on or server
    end
  end
  now = now or clock(KEYS[1]) -- The log is about to be replaced, so it can be the scratch key.
  epoch = decimal(math.max(now, tonumber(epoch) + 1))
  redis.call('DEL', KEYS[1])
  append(epoch, 1, fresh_nonce, '', server, '')
  return epoch, 1, fresh_nonce, server
end
`

// syncScript checks a replica's place in the log, and is its heartbeat.
// KEYS: log, members, upgraded, and optionally a scratch key for the clock. The upgraded
// are the members that know the present keys of responses; earlier releases are not among them.
// ARGV: fresh nonce, epoch, number, nonce, name, member TTL.
// It returns the last record's ID, the epoch's age in microseconds, the run_id,
// 1 if the replica was not a member, the counts of the upgraded and of the members, and the members'
// names. A server that takes no writes fails it: purges may be going elsewhere. If it needs
// the scratch key and has none, it does nothing and returns an empty list.
var syncScript = goredis.NewScript(logPrelude + `
local now, rounding = clock(KEYS[4])
if not now then return {} end
local epoch, number, _, server = last_record(ARGV[1], function(epoch, number)
  if epoch ~= ARGV[2] then return false end
  local id = ARGV[2] .. '-' .. ARGV[3]
  local mine = redis.call('XRANGE', KEYS[1], id, id)[1]
  return tonumber(ARGV[3]) > number or mine and mine[2][2] ~= ARGV[4]
end, now)
local second = math.floor(now / 1000000)
local function sign_in(set)
  if not read('ZREMRANGEBYSCORE', set, '-inf', decimal(second - tonumber(ARGV[6]))) then redis.call('DEL', set) end
  local added = redis.call('ZADD', set, decimal(second), ARGV[5])
  -- A former master whose clock was ahead has left heartbeats that would expire late.
  while epoch ~= ARGV[2] do
    local latest = redis.call('ZRANGE', set, -1, -1, 'WITHSCORES')
    if (tonumber(latest[2]) or math.huge) <= second then break end
    redis.call('ZADD', set, decimal(second), latest[1])
  end
  return added
end
local added = sign_in(KEYS[2])
sign_in(KEYS[3])
local reply = {epoch .. '-' .. decimal(number), decimal(now + rounding - tonumber(epoch)),
  server, decimal(added), decimal(redis.call('ZCARD', KEYS[3])), decimal(redis.call('ZCARD', KEYS[2]))}
for _, name in ipairs(redis.call('ZRANGE', KEYS[2], 0, 99)) do reply[#reply + 1] = name end
return reply
`)

// leaveScript ends a membership. KEYS: members, upgraded. ARGV: name.
var leaveScript = goredis.NewScript(`
redis.call('ZREM', KEYS[1], ARGV[1])
redis.call('ZREM', KEYS[2], ARGV[1])
return {}
`)

// publishScript appends a record. KEYS: log. ARGV: fresh nonce, nonce, body.
var publishScript = goredis.NewScript(logPrelude + `
local epoch, number, previous, server = last_record(ARGV[1], function() return false end)
append(epoch, number + 1, ARGV[2], previous, server, ARGV[3])
return {}
`)

// confirmScript notes that a replica has applied a purge. KEYS: set. ARGV: name.
var confirmScript = goredis.NewScript(`
redis.call('SREM', KEYS[1], ARGV[1]) -- for a full server; see logPrelude
redis.call('SADD', KEYS[1], ARGV[1])
redis.call('EXPIRE', KEYS[1], 30)
return {}
`)

// claimScript is the one round trip of a miss. KEYS: vary, entry, note, lease.
// ARGV: the Vary that the keys were made for; the starts of an entry and a note
// that the caller has turned down; its lease, and that lease's milliseconds; a
// lease that it may take over.
var claimScript = goredis.NewScript(readPrelude + `
local vary = read('GET', KEYS[1])
if vary and vary ~= ARGV[1] then return {'vary', vary} end
for i, kind in ipairs({'entry', 'note'}) do
  local start = read('GETRANGE', KEYS[i + 1], 0, 15)
  if start and start ~= '' and start ~= ARGV[i + 1] then return {kind, redis.call('GET', KEYS[i + 1])} end
end
local holder = read('GET', KEYS[4])
if holder and holder ~= ARGV[6] and holder ~= ARGV[4] then return {'wait', holder} end
redis.call('SET', KEYS[4], ARGV[4], 'PX', ARGV[5])
return {'lease', ''}
`)

// renewScript extends a lease. KEYS: lease. ARGV: lease, milliseconds.
var renewScript = goredis.NewScript(`
if redis.call('GET', KEYS[1]) == ARGV[1] then redis.call('PEXPIRE', KEYS[1], ARGV[2]) end
return {}
`)

// finishScript gives up a lease and stores its result, unless another replica
// has taken over. KEYS: vary, the entry claimed, note, lease, the entry fetched.
// ARGV, any of which may be empty: lease, 'entry' or 'note', value, milliseconds,
// Vary, 'drop' to remove the entry claimed.
var finishScript = goredis.NewScript(prelude + `
if (redis.call('GET', KEYS[4]) or '') ~= ARGV[1] then return {} end
redis.call('DEL', KEYS[4])
if ARGV[6] == 'drop' then redis.call('DEL', KEYS[2]) end
if ARGV[2] == 'note' then
  redis.call('SET', KEYS[3], ARGV[3], 'PX', ARGV[4])
elseif ARGV[2] == 'entry' then
  redis.call('DEL', KEYS[3])
  redis.call('SET', KEYS[5], ARGV[3], 'PX', ARGV[4])
  redis.call('SET', KEYS[1], ARGV[5], 'PX', decimal(math.max(tonumber(ARGV[4]), redis.call('PTTL', KEYS[1]))))
end
return {}
`)
