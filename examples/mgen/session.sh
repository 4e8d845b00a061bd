#!/usr/bin/env bash
# Sends mgen's UDP through a paced cluster, and sums up the listener's log, which it leaves in
# ./received.log. Usage: session.sh [POLICY [DATAGRAMS]]
set -euo pipefail

policy=${1:-dam-live}
datagrams=${2:-1500}
clock=127.0.0.1:${CLOCK_PORT:-7000}
port_in=${PORT_IN:-9000}
port_out=${PORT_OUT:-9001}
export DAMQ_LOG_LEVEL=warning
trap 'kill $(jobs -p) 2>/dev/null; wait' EXIT

within() {
    local deadline=$((SECONDS + $1))
    until "$2"; do
        ((SECONDS < deadline)) || { echo "gave up waiting until $2" >&2; exit 1; }
        sleep 0.5
    done
}
cluster_runs() { damq status --clock "$clock" --json 2>/dev/null | grep -q '"state": "running"'; }
all_arrived() { (($(grep -o ' seq>[0-9]*' received.log | sort -u | wc -l) >= datagrams)); }

: >received.log
mgen flush event "LISTEN UDP $port_out" output received.log >/dev/null 2>&1 &
coordinator-clock --scenario "$(dirname "$0")/scenario.toml" --policy "$policy" --listen "$clock" &
serverd --name s1 --clock "$clock" --udp-out "127.0.0.1:$port_out" &
serverd --name s2 --clock "$clock" --udp-out "127.0.0.1:$port_out" &
agentd --name sender --clock "$clock" --udp-in "127.0.0.1:$port_in" &
agentd --name rival --clock "$clock" &
within 60 cluster_runs

flow="ON 1 UDP DST 127.0.0.1/$port_in PERIODIC [25 512] COUNT $datagrams"
mgen event "$flow" >/dev/null 2>&1 &
within $((datagrams / 25 + 120)) all_arrived

# A line reads: 12:00:01.250000 RECV proto>UDP flow>1 seq>7 ... sent>12:00:01.230000 size>512 ...
awk 'function seconds(time, part) { split(time, part, ":"); return part[1]*3600 + part[2]*60 + part[3] }
     $2 == "RECV" { print (seconds($1) - seconds(substr($8, 6)) + 86400) % 86400 * 1000 }' received.log |
    sort -g |
    awk -v sent="$datagrams" '{ ms[NR] = $1 } END {
        printf "%d sent, %d received; latency in ms: median %.0f, p99 %.0f, most %.0f\n",
            sent, NR, ms[int((NR + 1) / 2)], ms[int((NR * 99 + 99) / 100)], ms[NR] }'
