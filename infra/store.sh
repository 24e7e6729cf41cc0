#!/bin/sh
# Redis's health check. It also brings the accounts up to date, as a new release or config needs.
set -eu
REDISCLI_AUTH=$(cut -d' ' -f2 /run/wattherd/redis.conf)
export REDISCLI_AUTH
sed 's/^user/ACL SETUSER/' /run/wattherd/redis.accounts | redis-cli >/dev/null
redis-cli ping | grep -q PONG
