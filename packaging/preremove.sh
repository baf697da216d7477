#!/bin/sh
# Keys and data stay in /var/lib/stornad, even on a purge.
set -e
if [ "$1" = remove ] && [ -d /run/systemd/system ]; then
	systemctl disable --now stornad.service
fi
