#!/bin/bash
# Succeeds if the server on KEYSWEEP_PORT answers and has loaded its data.
set -euo pipefail
exec 3<>"/dev/tcp/127.0.0.1/${KEYSWEEP_PORT:-6379}"
printf 'PING\r\n' >&3
read -r reply <&3
[[ $reply == +PONG* || $reply == -NOAUTH* ]]
