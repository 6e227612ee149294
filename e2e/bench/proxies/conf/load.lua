-- wrk's script. Arguments: a pattern (one, random or churn), a number of keys
-- and a seed. The URL's path is the prefix of every key.

function init(args)
  local pattern, keys, seed = args[1], tonumber(args[2]), tonumber(args[3])
  local rest = wrk.format("GET", "/"):sub(#"GET /" + 1)
  math.randomseed(seed)
  if pattern == "one" then
    wrk.path = wrk.path .. "0000000000" -- with no request function, wrk stays in C
  elseif pattern == "random" then
    request = function()
      return string.format("GET %s%010d%s", wrk.path, math.random(keys) - 1, rest)
    end
  else
    local n = 0
    request = function()
      n = n + 1
      local body = n % 200 == 1 and "256k" or n % 10 == 0 and "16k" or "1k"
      return string.format("GET %s%s/%d-%010d%s", wrk.path, body, seed, n, rest)
    end
  end
end

function done(summary, latency)
  local e = summary.errors
  io.write(string.format(
    'result {"requests":%d,"bytes":%d,"micros":%d,"p99":%d,"socket":%d,"status":%d,"timeout":%d}\n',
    summary.requests, summary.bytes, summary.duration, latency:percentile(99),
    e.connect + e.read + e.write, e.status, e.timeout))
end
