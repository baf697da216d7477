// Command apidiff fails if this tree breaks the documented API of a release, unless CHANGELOG.md names the symbol.
//
// The documented API is package client, what its examples and the docs use of other packages, and the types that
// those expose. .ci/apidiff runs this command for each release. source.go finds the API, and compare.go compares it.
package main

import (
	"fmt"
	"log"
	"os"
	"strings"
)

func main() {
	log.SetFlags(0)
	if len(os.Args) != 2 {
		log.Fatal("usage, at the top of the module: apidiff FOLDER-OF-A-RELEASE")
	}
	breaks, err := findBreaks(os.Args[1], ".")
	if err != nil {
		log.Fatal(err)
	}
	changelog, err := os.ReadFile("CHANGELOG.md")
	if err != nil {
		log.Fatal(err)
	}
	unlisted := withoutListed(breaks, string(changelog))
	for _, b := range unlisted {
		fmt.Printf("`%s` %s\n", b.symbol, b.change)
	}
	if len(unlisted) > 0 {
		log.Fatal("Undo each change, or name its symbol in CHANGELOG.md as above, with the upgrade step.")
	}
}

// findBreaks compares the modules in two folders.
func findBreaks(oldDir, newDir string) ([]apiBreak, error) {
	release, err := openModule(oldDir)
	if err != nil {
		return nil, err
	}
	tree, err := openModule(newDir)
	if err != nil {
		return nil, err
	}
	documented, err := release.documented()
	if err != nil {
		return nil, err
	}
	return compare(documented, tree)
}

// withoutListed drops the breaks whose symbol the changelog has in backticks.
func withoutListed(breaks []apiBreak, changelog string) []apiBreak {
	var unlisted []apiBreak
	for _, b := range breaks {
		if !strings.Contains(changelog, "`"+b.symbol+"`") {
			unlisted = append(unlisted, b)
		}
	}
	return unlisted
}
