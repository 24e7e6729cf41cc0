#!/bin/sh
# Runs `wattherd secrets …`, then hands each file and folder to the users that need it.
set -eu
wattherd secrets "$@"
cd /run/wattherd
chmod 711 .
chown 10001 redis mqtt-*
chown 1883 mosquitto.passwd mosquitto.acl
chown 999 redis.conf

# The site's folders stay their owner's. The services get in by their group.
cd /site
owner=$(stat -c %u .)
for folder in prices market market/in market/out; do
  [ -d $folder ] || install -d -o "$owner" -m 750 $folder
  chgrp 10001 $folder
  chmod g+rxs $folder
done
chmod g+w market/out
for folder in keys backups; do
  [ -d $folder ] || install -d -o "$owner" -m 700 $folder
done

# Keys are copied, so that the originals can stay readable by their owner alone.
cd /keys
for copy in *; do
  [ -f "/site/keys/$copy" ] || [ "$copy" = broker ] || rm -f "$copy"
done
for key in /site/keys/*; do
  [ ! -f "$key" ] || install -C -o 10001 -m 400 "$key" .
done
install -d -o 1883 -m 700 broker
if [ -f mqtt.pem ]; then
  install -C -o 1883 -m 400 mqtt.pem mqtt.key broker
  printf '%s\n' 'listener 8883' 'certfile /keys/broker/mqtt.pem' 'keyfile /keys/broker/mqtt.key' >broker/tls.conf
else
  rm -f broker/*
fi
