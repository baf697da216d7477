// Command backup stores a file and audits it, from a module of its own.
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"time"

	"github.com/storna/storna/client"
	"github.com/storna/storna/ledger/audit"
	"github.com/storna/storna/p2p"
)

func main() {
	if err := backup(context.Background(), os.Args[1], os.Args[2]); err != nil {
		log.Fatal(err)
	}
}

func backup(ctx context.Context, networkFile, path string) error {
	network, err := p2p.LoadNetwork(networkFile)
	if err != nil {
		return err
	}
	secret := client.NewSecret()
	owner, err := client.New(client.Config{Network: network, Secret: &secret, Dir: "state"})
	if err != nil {
		return err
	}
	defer owner.Close()
	if _, err := owner.Put(ctx, "backup", path, client.PutOptions{}); err != nil {
		return err
	}
	for {
		report, err := owner.Audit(ctx, "backup", audit.DefaultOptions())
		var early *audit.TooEarlyError
		if errors.As(err, &early) {
			time.Sleep(time.Until(early.Due))
			continue
		}
		if err == nil {
			fmt.Printf("%d deals: %s\n", len(report.Deals), report.Verdict)
		}
		return err
	}
}
