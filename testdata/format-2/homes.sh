#!/usr/bin/env bash
# This made homes.zip and homes.txt, with the binaries of the release 1e79c21. It is kept as a record:
# a released fixture is never made again.
#
# Usage: homes.sh BINARIES OUT, as root, with an empty /srv. It needs curl, jq and zip.
set -euo pipefail
export PATH="$1:$PATH" STORNAD_HOME=/srv/net/owner TZ=UTC
out=$2
cd /srv

await() { until "$@" >/dev/null 2>&1; do sleep 0.1; done; }

# pin lists the files of a volume's newest snapshot. The hashes are those of the source.
pin() {
	local volume=$1 source=$2 id
	id=$(stornad snapshots "$volume" --json | jq -r '.snapshots[-1].id')
	(cd "$source" && find . -type f -printf '%P\n' | LC_ALL=C sort | xargs sha256sum) | sed "s/^/$volume $id /" >>homes.txt
}

# store puts the folder that has the volume's name, and pins the snapshot.
store() {
	stornad put "$@"
	pin "$1" "$1"
}

# holds succeeds once the storage node's files take that many KiB.
holds() { [ "$(du -sk net/storage-0/chunks | cut -f1)" -ge "$1" ]; }

# cut_off interrupts a put of ten files once the node has about a third of them.
cut_off() {
	local volume=$1 before put
	mkdir -p "$volume"
	for i in 0 1 2 3 4 5 6 7 8 9; do seq -f "$volume $i %g" 6000 >"$volume/part-$i"; done
	before=$(du -sk net/storage-0/chunks | cut -f1)
	stornad put "$volume" --data 1 --parity 0 --compression off --limit-upload 100KB &
	put=$!
	await holds $((before + 380))
	kill -TERM "$put"
	if wait "$put"; then exit 1; fi
}

has_renewed() { stornad keeper ls --json | jq -e '[.. | .renewals? | numbers] | add > 0'; }

s3() {
	local method=$1 path=$2
	shift 2
	curl -fsS --noproxy '*' --aws-sigv4 aws:amz:us-east-1:s3 --user "$(jq -r '.access_key + ":" + .secret_key' net/owner/s3/credentials.json)" \
		-H 'x-amz-content-sha256: UNSIGNED-PAYLOAD' -X "$method" "$(jq -r .url net/owner/s3/gateway.json)/$path" "$@"
}

mkdir -p docs/sub rolling locked kept updated objects/notes
echo "first version" >docs/letter.txt
echo "deleted later" >docs/draft.txt
seq 20000 >docs/sub/numbers.txt
ln -s sub/numbers.txt docs/link
seq 3000 >kept/numbers.txt
# A put keeps no hint for a file that changed in the last two minutes.
sleep 125

stornad testnet up --dir net --storage 1 --keepers 1 --period 500ms
trap 'stornad testnet down --dir net' EXIT
stornad init --network net/network.json
coded=(--data 2 --parity 1 --share-nodes)

# The term is short at first, so that the keeper has a renewal to remember.
store kept "${coded[@]}" --for 20s
stornad keeper add kept "$(stornad status --home net/keeper-0 --json | jq -r '.peer // .node.peer')"

store docs "${coded[@]}"
echo "second version" >docs/letter.txt
store docs
rm docs/draft.txt
store docs
stornad share docs -o net/docs.share
stornad receipt docs -o net/docs.receipt

echo "forgotten" >rolling/state
stornad put rolling "${coded[@]}" --keep-last 2
for state in older newer; do
	echo "$state" >rolling/state
	store rolling
done

echo "before the lock" >locked/record
store locked "${coded[@]}"
stornad lock locked --for 30d
echo "under the lock" >locked/record
store locked

await has_renewed
stornad extend kept --for 90d

echo "before the put that was cut off" >updated/note
store updated --data 1 --parity 0
cut_off updated
cut_off unborn

stornad-s3 --listen 127.0.0.1:0 --data 1 --parity 0 >/dev/null &
gateway=$!
await s3 GET ""
echo "sent" >objects/notes/sent.txt
echo "to be replaced" >objects/replaced
echo "to be deleted" >objects/deleted
seq 30000 >objects/large
s3 PUT bucket
s3 PUT bucket/notes/sent.txt -T objects/notes/sent.txt -H 'Content-Type: text/plain' -H 'x-amz-meta-colour: green'
for key in replaced deleted large; do s3 PUT "bucket/$key" -T "objects/$key"; done
stornad-s3 flush
# The writes took four slots. The lines for the first three snapshots were added afterwards.
pin bucket objects

# With no storage node, the writes below stay in the staging.
stornad testnet stop storage-0 --dir net
s3 PUT bucket/replaced --data-binary "staged"
s3 DELETE bucket/deleted
seq 20000 >staged
s3 PUT bucket/staged/large -T staged -H 'Content-Type: text/csv' -H 'x-amz-meta-colour: red'
s3 PUT unsent
s3 PUT unsent/only --data-binary "in a bucket that is only staged"
upload=$(s3 POST "bucket/multipart?uploads=" | sed -n 's/.*<UploadId>\(.*\)<\/UploadId>.*/\1/p')
s3 PUT "bucket/multipart?partNumber=1&uploadId=$upload" --data-binary "the only part"
kill -KILL "$gateway"
wait "$gateway" || true

trap - EXIT
stornad testnet down --dir net
cp homes.txt "$out"
cd net
zip -qrX9 "$out/homes.zip" time-0 storage-0 keeper-0 owner docs.share docs.receipt -x '*/node.log'
