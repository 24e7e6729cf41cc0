#!/bin/sh
# Runs `wattherd secrets …`, then hands each file and folder to the users that need it.
set -eu
wattherd secrets "$@"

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

flock /volumes/state python /hand_out.py
