#!/bin/sh
# Runs `wattherd secrets …`, then hands each file to the one user that must read it.
set -eu
wattherd secrets "$@"
cd /run/wattherd
chmod 711 .
chown 10001 redis mqtt-*
chown 1883 mosquitto.passwd mosquitto.acl
chown 999 redis.conf
