#!/bin/sh
# Runs `wattherd backup` or `restore` as root, who alone may read every secret.
set -eu
command=$1
shift
if [ "$command" = backup ]; then
  case ${1:--} in -*) set -- "wattherd-$(date -u +%Y-%m-%dT%H%M%SZ).zip" "$@" ;; esac
fi
cd /backups
hand_over() {
  find /var/lib/wattherd /var/lib/ledger /var/lib/gateway -user root -exec chown -h 10001 {} +
  find . -maxdepth 1 -type f -user root -exec chown -h --reference=. {} +
}
trap hand_over EXIT
wattherd "$command" "$@"
