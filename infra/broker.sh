#!/bin/sh
# Runs Mosquitto, and has it read its accounts and certificate again whenever they change.
set -u
fingerprint() { cat /run/wattherd/* 2>/dev/null | cksum; }
known=$(fingerprint)
while sleep 1; do
  now=$(fingerprint)
  [ "$now" = "$known" ] || kill -HUP $$
  known=$now
done &
exec mosquitto -c /mosquitto/config/mosquitto.conf
