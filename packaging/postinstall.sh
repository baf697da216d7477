#!/bin/sh
# The service is not enabled here: it needs a network and a role first.
set -e
getent passwd stornad >/dev/null || useradd --system --user-group --home-dir /var/lib/stornad --shell /usr/sbin/nologin stornad
[ -d /var/lib/stornad ] || install -d -o stornad -g stornad -m 700 /var/lib/stornad
if [ -d /run/systemd/system ]; then
	systemctl daemon-reload
	systemctl try-restart stornad.service
fi
