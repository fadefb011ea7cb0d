-- A fault's two nft tables, one for each IP version. tables.ts writes their rules.
local nft_table = require 'nft_table'
local system = require 'system'

local Tables = {}
Tables.__index = Tables

local function output_of(command)
  local output = io.popen(command .. ' 2>&1')
  return output:read '*a', output:close()
end

--- nft names a feature that the kernel lacks only by marking the place in the rules.
local function explain_refusal(rules)
  local path = system.SCRATCH .. '/refused.nft'
  system.write(path, (rules:gsub('; ', ';\n')))
  local complaint, rule = output_of('nft --check -f ' .. path):match 'Error: ([^\n]*)\n([^\n]*)'
  if complaint and complaint:find 'not permitted' then
    return "the engine's kernel lets no rule change a packet under userns-remap or without root, which this fault needs"
  end
  if rule and rule:find 'dup to' then
    return "the engine's kernel cannot copy packets with nft (CONFIG_NFT_DUP_IPV4 and IPV6), which this fault needs"
  end
  return ("the engine's kernel lacks what this fault needs of nftables: %s, at `%s`"):format(complaint, rule)
end

--- The sum of the counters of the rules in the chains whose names begin with `hit`.
function Tables:count_hits()
  local sum = 0
  for _, family in ipairs(self.families) do
    for rules in output_of(('nft list table %s %s'):format(family, self.name)):gmatch 'chain hit%S* (%b{})' do
      for packets in rules:gmatch 'counter packets (%d+)' do sum = sum + packets end
    end
  end
  return sum
end

function Tables:forget_caller(addresses)
  for _, address in ipairs(addresses) do
    local family = address:find ':' and 'ip6' or 'ip'
    self.nft:write(('delete element %s %s callers { %s }\n'):format(family, self.name, address))
  end
end

function Tables:drop() self.nft:close() end

local made = 0

--- Loads the rules, with each `%NAME%` in them replaced by `fill(NAME, FAMILY)`.
return function(values, rules, fill)
  made = made + 1
  -- A fault's old sidecar runs on until the new one is ready, so each has tables of its own.
  local name = ('%s_%s_%d'):format(values.table, system.instance, made)
  local families, texts = { 'ip' }, {}
  if (system.read '/proc/net/if_inet6' or '') ~= '' then families[2] = 'ip6' end
  for index, family in ipairs(families) do
    texts[index] = rules[family]:gsub('%%(%l+)%%', function(word)
      return word == 'table' and name or fill(word, family)
    end)
  end
  local text = table.concat(texts, '; ') .. '\n'
  local nft = nft_table.try('ip ' .. name, text) or system.fail(explain_refusal(text))
  return setmetatable({ nft = nft, name = name, families = families }, Tables)
end
