#!/bin/bash
# Succeeds if the server whose client port is KEYSWEEP_PORT would answer PING with PONG, and otherwise
# prints why not. It asks /health on KEYSWEEP_METRICS_PORT, which needs no password and no certificate.
# If that page is not there it sends PING itself, with the password in REDISCLI_AUTH if one is needed.
set -euo pipefail
# So that a length counts bytes.
LC_ALL=C
port=${KEYSWEEP_PORT:-6379}
password=${REDISCLI_AUTH:-}

fail() {
  echo "$1"
  exit 1
}

# Sends the other arguments as lines to the port $1, and prints all that comes back. It prints nothing
# if the port is closed.
ask() (
  { exec 3<>"/dev/tcp/127.0.0.1/$1"; } 2>/dev/null || exit 0
  printf '%s\r\n' "${@:2}" >&3
  timeout 2 cat <&3 || echo "Port $1 has not answered in time."
)

page=$(ask "${KEYSWEEP_METRICS_PORT:-9121}" "GET /health?port=$port HTTP/1.0" "")
case $page in
  HTTP/1.?\ 200\ *) exit 0 ;;
  # The metrics port is off, or it is another server's.
  "" | HTTP/1.?\ 404\ *) ;;
  *) fail "${page##*$'\r\n'}" ;;
esac

reply=$(ask "$port" PING QUIT)
if [[ $reply == -NOAUTH* && -n $password ]]; then
  reply=$(ask "$port" '*2' "\$4" AUTH "\$${#password}" "$password" PING QUIT)
  reply=${reply#+OK$'\r\n'}
fi
case $reply in
  +PONG*) ;;
  -NOAUTH*) fail "The server needs a password. Set KEYSWEEP_METRICS_PORT or REDISCLI_AUTH." ;;
  "") fail "Nothing answers on port $port." ;;
  *) fail "${reply%%$'\r'*}" ;;
esac
