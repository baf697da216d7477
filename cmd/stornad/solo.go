package main

import (
	"cmp"
	"context"
	"errors"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/text"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/internal/solo"
)

func (a *app) soloCommand() *cobra.Command {
	command := parent(&cobra.Command{
		Use:   "solo",
		Short: "Prove storage over time between two parties, with no network",
		Long: `The verifier prepares a file, and hands it over with the prover's file. Each
challenge starts a timer. The prover works through the term, and its proof counts
only if it comes on time. No home is needed.

  storna   no secret and no trusted modulus; a small proof; a term can be extended
  basic    every round is checked; the proof grows with the term
  compact  a 64-byte proof; slow to prepare, for a set number of audits`,
	}, a.soloPrepareCommand(), a.soloChallengeCommand(), a.soloProveCommand(), a.soloVerifyCommand())
	var steps []string
	for _, child := range command.Commands() {
		first, _, _ := strings.Cut(child.Example, "\n")
		steps = append(steps, first)
	}
	command.Example = strings.Join(steps, "\n")
	return command
}

func schemeFlag(command *cobra.Command) *solo.Scheme {
	return (*solo.Scheme)(command.Flags().String("scheme", "", "fail unless the files are of this scheme"))
}

func (a *app) soloPrepareCommand() *cobra.Command {
	plan := solo.Plan{Term: 30 * units.Day, Interval: time.Hour, Progress: a.progress}
	var name, slack string
	var force bool
	command := &cobra.Command{
		Use:   "prepare FILE",
		Short: "Write the verifier's and the prover's files for FILE",
		Long: `Writes NAME.verifier, to keep, and NAME.prover, to hand over with FILE itself. FILE
is neither encrypted nor coded. Times become steps at this machine's speed.

The term T is cut into rounds of t', so that t' + 2δT < t, where t is --every and
δT is --slack. Work fills --work of each round. What is left lets a slower prover
keep up, and lets a cheating one pause.`,
		Example: `  stornad solo prepare backup.tar --scheme storna --for 30d --every 1h
  stornad solo prepare backup.tar --scheme compact --for 1min --every 15s --audits 5`,
	}
	flags := command.Flags()
	flags.StringVar((*string)(&plan.Scheme), "scheme", string(solo.Storna), "storna, basic or compact")
	termFlag(command, &plan.Term, "for", "the term that one proof covers")
	termFlag(command, &plan.Interval, "every", "the longest interval between two answers")
	flags.StringVar(&slack, "slack", "",
		"how late a proof may be: a `duration`, or δ as in 0.02% (default: a third of --every)")
	flags.Float64Var(&plan.Work, "work", solo.DefaultWork, "`share` of each round that this machine would be busy for")
	flags.IntVar(&plan.Audits, "audits", solo.DefaultAudits,
		"challenges that compact prepares; each hashes FILE once for every round")
	flags.StringVarP(&name, "output", "o", "", "the two files' `NAME` (default: FILE)")
	flags.BoolVar(&force, "force", false, "replace the files if they exist")
	return a.command(command, func(ctx context.Context, args []string) (err error) {
		plan.Slack, err = parseSlack(slack, plan.Term)
		if err != nil {
			return err
		}
		if flags.Changed("audits") && plan.Scheme != solo.Compact {
			return fault.Inputf("only compact bounds its audits; leave --audits out")
		}
		name = cmp.Or(name, args[0])
		verifier := output{path: name + ".verifier", mode: 0o600, force: force}
		prover := output{path: name + ".prover", mode: 0o644, force: force}
		if err := cmp.Or(verifier.check(), prover.check()); err != nil {
			return err
		}
		prepared, err := solo.Prepare(ctx, args[0], plan)
		if err != nil {
			return err
		}
		if err := errors.Join(prover.write(prepared.Prover), verifier.write(prepared.Verifier)); err != nil {
			return err
		}
		return emit(a, struct {
			solo.Summary
			Verifier string `json:"verifier"`
			Prover   string `json:"prover"`
		}{prepared.Summary, verifier.path, prover.path}, func(p printer) {
			p.line("Keep\t%s, where the prover cannot read or change it", verifier.path)
			p.line("Hand over\t%s and %s", args[0], prover.path)
			printTerms(p, prepared.Summary)
		})
	})
}

func parseSlack(value string, term time.Duration) (time.Duration, error) {
	if value == "" {
		return 0, nil
	}
	number, isPercent := strings.CutSuffix(strings.TrimSpace(value), "%")
	if !isPercent {
		slack, err := units.ParseDuration(value)
		return slack, fault.Input(err)
	}
	percent, err := strconv.ParseFloat(strings.TrimSpace(number), 64)
	if err != nil || !(percent > 0 && percent <= 100) {
		return 0, fault.Inputf("%q is not a share of the term, such as 0.02%%", value)
	}
	return max(time.Duration(percent/100*float64(term)), time.Millisecond), nil
}

func printTerms(p printer, s solo.Summary) {
	p.line("Term\t%s of %s under %s, in %s of %s; a proof may be %s late",
		units.Duration(s.Term), units.Size(s.Bytes), s.Scheme,
		units.Count(s.Rounds, "round"), units.Duration(s.Round), units.Duration(s.Slack))
	p.line("Bound\ta prover as fast as the machine that prepared it can pause for %s in all, and a faster one for longer",
		units.Duration(s.Spare))
}

func printWindow(p printer, w solo.Window) {
	p.line("Due\tfrom %s to %s", units.Date(w.Earliest), units.Date(w.Latest))
}

func (a *app) soloChallengeCommand() *cobra.Command {
	out := output{mode: 0o644, kind: "stornad solo-challenge "}
	var extend time.Duration
	var abandon bool
	command := &cobra.Command{
		Use:   "challenge VERIFIER",
		Short: "Start the timer, and write a challenge to send to the prover at once",
		Example: `  stornad solo challenge backup.tar.verifier -o backup.challenge
  stornad solo challenge backup.tar.verifier -o backup.challenge --extend 30d`,
	}
	scheme := schemeFlag(command)
	out.flags(command, "the challenge")
	termFlag(command, &extend, "extend", "lengthen the last challenge by this much; only for storna")
	command.Flags().BoolVar(&abandon, "abandon", false, "replace a challenge whose proof may still come")
	return a.command(command, func(_ context.Context, args []string) error {
		if err := out.check(); err != nil {
			return err
		}
		v, err := solo.OpenVerifier(args[0], *scheme)
		if err != nil {
			return err
		}
		defer v.Close()
		var issued *solo.Issued
		if extend > 0 {
			issued, err = v.Extend(time.Now(), extend)
		} else {
			issued, err = v.Challenge(time.Now(), abandon)
		}
		if err != nil {
			return err
		}
		if err := out.write(issued.Challenge); err != nil || out.path == "-" {
			return err
		}
		return emit(a, issued, func(p printer) {
			p.line("Wrote\t%s; the timer is running, so send it now", out.path)
			printWindow(p, issued.Window)
			if issued.AuditsLeft != nil {
				p.line("Left\t%s", units.Count(*issued.AuditsLeft, "audit"))
			}
		})
	})
}

func (a *app) soloProveCommand() *cobra.Command {
	out := output{mode: 0o644, kind: "stornad storna-proof "} // an extension replaces its proof
	task := solo.Task{Notify: a.note, Deliver: out.write}
	command := &cobra.Command{
		Use:   "prove FILE CHALLENGE",
		Short: "Work through a challenge's term, and write its proof",
		Long: `Runs for the whole term, on one core. Each round is kept beside the prover's file,
so after a kill the same command goes on from there. The two parties' clocks must
agree to well within the slack.`,
		Example: "  stornad solo prove backup.tar backup.challenge -o backup.proof",
	}
	scheme := schemeFlag(command)
	out.flags(command, "the proof")
	command.Flags().StringVar(&task.Kit, "prover", "", "the prover's `file` (default: FILE.prover)")
	return a.command(command, func(ctx context.Context, args []string) error {
		if err := out.check(); err != nil {
			return err
		}
		task.File = args[0]
		task.Challenge = args[1]
		task.Kit = cmp.Or(task.Kit, args[0]+".prover")
		task.Scheme = *scheme
		proved, err := solo.Prove(ctx, task)
		if err != nil || out.path == "-" {
			return err
		}
		return emit(a, proved, func(p printer) {
			p.line("Wrote\t%s, %s; send it now", out.path, units.Size(uint64(proved.Size)))
			printWindow(p, proved.Window)
			if proved.Progress != "" {
				p.line("Kept\t%s, which only an extension needs", proved.Progress)
			}
		})
	})
}

func (a *app) soloVerifyCommand() *cobra.Command {
	var received time.Time
	command := &cobra.Command{
		Use:   "verify VERIFIER PROOF",
		Short: "Check a proof, and that it came on time",
		Long: `Checks the proof for the last challenge. The first valid one stops the timer, so
checking it again gives the same verdict. If it came while you were away, say when
with --received, from a clock that the prover cannot set.`,
		Example: "  stornad solo verify backup.tar.verifier backup.proof",
	}
	scheme := schemeFlag(command)
	setReceived := func(value string) error {
		span, err := parseMoment(value, time.Now())
		received = span.First
		return err
	}
	command.Flags().Func("received",
		"when the proof came: a `time`, local unless it says otherwise, or how long ago (default: now)", setReceived)
	return a.command(command, func(_ context.Context, args []string) error {
		proof, err := text.ReadFile(args[1], solo.MaxProof)
		if err != nil {
			return err
		}
		now := time.Now()
		v, err := solo.OpenVerifier(args[0], *scheme)
		if err != nil {
			return err
		}
		defer v.Close()
		r, err := v.Verify(proof, now, received)
		if err != nil {
			return err
		}
		err = emit(a, r, func(p printer) {
			reasons := cmp.Or(strings.Join(r.Reasons, "; "), "the file was stored through the term")
			p.line("%s\t%s", strings.ToUpper(r.Verdict), reasons)
			printWindow(p, r.Window)
			p.line("Received\t%s", units.Date(r.Received))
			printTerms(p, r.Summary)
		})
		if err == nil && len(r.Reasons) > 0 {
			return errReported
		}
		return err
	})
}
