#!/bin/sh
# Builds the release into dist/, or the folder given: static archives for Linux,
# macOS and Windows, Debian packages, the verifier's page, and SHA256SUMS.
# Needs Go, tar and zip.
# VERSION defaults to the last tag. TARGETS narrows the platforms.
set -eu
out=$(mkdir -p "${1:-dist}" && cd "${1:-dist}" && pwd)
cd "$(dirname "$0")/.."

VERSION=${VERSION:-$(git describe --tags --dirty 2>/dev/null || echo 0.0.0-dev)}
VERSION=${VERSION#v}
targets=${TARGETS:-linux/amd64 linux/arm64 darwin/amd64 darwin/arm64 windows/amd64 windows/arm64}
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

build() {
	CGO_ENABLED=0 go build -trimpath -ldflags "-s -w -X github.com/storna/storna/internal/plumbing/version.release=$VERSION" -o "$1/" ./cmd/stornad ./cmd/stornad-s3
}

GOBIN="$work" go install github.com/goreleaser/nfpm/v2/cmd/nfpm@v2.48.0
CGO_ENABLED=0 go build -trimpath -ldflags "-s -w -X github.com/storna/storna/internal/plumbing/version.release=$VERSION" -o "$work/host" ./cmd/stornad
mkdir "$work/share" "$work/share/man" "$work/share/completions"
"$work/host" man "$work/share/man"
gzip -9n "$work"/share/man/*
for shell in bash zsh fish powershell; do
	"$work/host" completion $shell >"$work/share/completions/stornad.$shell"
done
cp -R README.md CHANGELOG.md CONTRIBUTING.md LICENSE docs testnet/kit/stornad.service packaging/alerts.yml "$work/share"
VERSION=$VERSION packaging/verifier.sh "$work/share/verifier.html"
made=stornad_${VERSION}_verifier.html
cp "$work/share/verifier.html" "$out/$made"

for target in $targets; do
	os=${target%/*} ARCH=${target#*/}
	name=stornad_${VERSION}_${os}_$ARCH
	cp -R "$work/share" "$work/$name"
	(export GOOS="$os" GOARCH="$ARCH" && build "$work/$name")
	if [ "$os" = windows ]; then
		(cd "$work" && rm -f "$out/$name.zip" && zip -qr "$out/$name.zip" "$name")
		made="$made $name.zip"
		continue
	fi
	tar -C "$work" -czf "$out/$name.tar.gz" "$name"
	made="$made $name.tar.gz"
	if [ "$os" = linux ]; then
		cp packaging/nfpm.yaml packaging/postinstall.sh packaging/preremove.sh "$work/$name"
		(cd "$work/$name" && export VERSION ARCH && "$work/nfpm" package --packager deb --target "$out/$name.deb")
		made="$made $name.deb"
	fi
done

cd "$out"
# shellcheck disable=SC2086 # the names have no spaces
if command -v sha256sum >/dev/null; then sha256sum $made; else shasum -a 256 $made; fi | tee SHA256SUMS
