//go:build docker

package testnet_test

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/ledger/audit"
	"github.com/storna/storna/node"
)

func TestTheComposeKit(t *testing.T) {
	name := fmt.Sprint("stornad-test-", os.Getpid())
	for key, value := range map[string]string{"COMPOSE_PROJECT_NAME": name, "STORNAD_IMAGE": name, "STORNAD_PERIOD": "4s"} {
		t.Setenv(key, value)
	}
	run := func(input []byte, line ...string) []byte {
		t.Helper()
		ctx, cancel := context.WithTimeout(context.Background(), 10*time.Minute)
		defer cancel()
		var stderr strings.Builder
		cmd := exec.CommandContext(ctx, line[0], line[1:]...)
		cmd.Dir, cmd.Stdin, cmd.Stderr = "kit", bytes.NewReader(input), &stderr
		out, err := cmd.Output()
		if err != nil {
			t.Fatalf("%v: %v\n%s%s", line, err, out, &stderr)
		}
		return out
	}
	in := func(input []byte, args string) []byte {
		return run(input, strings.Fields("./compose.sh "+args)...)
	}
	t.Cleanup(func() {
		in(nil, "--profile tools down --volumes --timeout 5")
		run(nil, "docker", "image", "rm", "--force", name)
	})
	printed := strings.Fields(string(run(nil, "./up.sh")))
	keeper := printed[len(printed)-1]

	if said := in(nil, "run --rm -T --entrypoint /stornad-s3 owner status"); !bytes.Contains(said, []byte("Every write is on the network")) {
		t.Errorf("the image's gateway says: %s", said)
	}

	data := bytes.Repeat([]byte("stored in containers\n"), 5000)
	var stored client.PutResult
	if err := json.Unmarshal(in(data, "run --rm -T owner put - --name v --json"), &stored); err != nil || len(stored.Deals) != 6 {
		t.Fatalf("%+v, %v", stored, err)
	}
	// Four of the six leave the keeper a node to move a share to.
	in(data, "run --rm -T owner put - --name kept --data 2 --parity 2")
	in(nil, "run --rm -T owner keeper add kept "+keeper+" --grace 8s")
	status := func(service string) (s node.Status) {
		if err := json.Unmarshal(in(nil, "exec -T "+service+" /stornad status --json"), &s); err != nil {
			t.Fatal(err)
		}
		return s
	}
	victim := ""
	for i := 0; victim == ""; i++ {
		service := fmt.Sprint("storage-", i)
		if status(service).Storage.Deals == 2 {
			victim = service
		}
	}
	// The founder is also the only bootstrap node.
	in(nil, "stop time-0 "+victim)
	in(nil, "exec -T mirror /stornad ledger verify")
	in(data[:10], "run --rm -T owner put - --name after")
	var report audit.Report
	if err := json.Unmarshal(in(nil, "run --rm -T owner audit v --json --min-availability 0 --min-coverage 0"), &report); err != nil {
		t.Fatal(err)
	}
	if proving := slices.DeleteFunc(report.Deals, func(d audit.DealReport) bool { return d.Proven == 0 }); len(proving) < 5 {
		t.Errorf("%+v", report)
	}
	if !bytes.Equal(in(nil, "run --rm -T owner get v -"), data) {
		t.Error("other bytes came back")
	}
	for deadline := time.Now().Add(2 * time.Minute); status("keeper").Keeper.Moved == 0; latest.Sleep(t.Context(), time.Second) {
		if time.Now().After(deadline) {
			t.Fatalf("the keeper moved no share: %+v", status("keeper").Keeper)
		}
	}
	if !bytes.Equal(in(nil, "run --rm -T owner get kept -"), data) {
		t.Error("other bytes came back after the keeper's repair")
	}
}
