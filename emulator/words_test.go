package emulator

import (
	"strings"
	"testing"
	"time"
)

var phrases = map[string]Link{
	"":                                       {},
	"rate 32kbit delay 20ms 10ms ber 1e-5":   {Rate: 32000, Delay: 20 * ms, Jitter: 10 * ms, BER: 1e-5},
	" RATE  32 Kbit\tDelay 20 MS  loss 1 % ": {Rate: 32000, Delay: 20 * ms, Loss: 0.01},
	"rate 1kibps -14 48 5 latency 100":       {Rate: 8192, Overhead: -14, CellSize: 48, CellOverhead: 5, Delay: 100 * time.Microsecond},
	"delay 0.1s 5msec 25% distribution paretonormal": {Delay: 100 * ms, Jitter: 5 * ms, DelayCorrelation: 0.25, Distribution: ParetoNormal},
	"loss random 50 25 ecn limit 20 seed 0":          {Loss: 0.5, LossCorrelation: 0.25, MarkLoss: true, QueuePackets: 20, Seeded: true},
	"loss 1% loss gemodel 25%":                       {Gilbert: Gilbert{0.25, 0.75, 1, 0}},
	"drop state 25%":                                 {FourState: FourState{0.25, 0.75, 0, 1, 0}},
	"loss state 1 2 3 4 5":                           {FourState: FourState{0.01, 0.02, 0.03, 0.04, 0.05}},
	"delay 1ms reorder 25% 50% gap 5 corrupt 1% 2% duplicate 3% 4%": {
		Delay: ms, Reorder: 0.25, ReorderCorrelation: 0.5, Gap: 5, Corrupt: 0.01, CorruptCorrelation: 0.02, Duplicate: 0.03, DuplicateCorrelation: 0.04,
	},
	"slot 2ms 6ms bytes 64k packets 32":  {Slot: Slot{Delay: 4 * ms, Jitter: 2 * ms, Packets: 32, Bytes: 65536}},
	"slot distribution normal 5ms 800us": {Slot: Slot{Delay: 5 * ms, Jitter: 800 * time.Microsecond, Distribution: Normal}},
	"half-duplex mtu 576 queue 1s mark 5ms codel police 1mbit 10kb late 10% 3ms": {
		HalfDuplex: true, MTU: 576, Queue: time.Second, Mark: 5 * ms, CoDel: CoDel{5 * ms, 100 * ms},
		PoliceRate: 1e6, PoliceBurst: 10240, Late: 0.1, LateBy: 3 * ms,
	},
	"rate 1mbit half-duplex reset delay 1ms": {Delay: ms},
}

func TestLinkWords(t *testing.T) {
	for words, want := range phrases {
		if got, err := ParseLink(words); err != nil || got != want {
			t.Errorf("%q gave %v, %v", words, got, err)
		}
		if again, err := ParseLink(want.String()); err != nil || again != want {
			t.Errorf("%q was written as %q, which gave %v, %v", words, want, again, err)
		}
	}
	if got, _ := (Link{Rate: 5, Loss: 0.5}).With("loss 0%"); got != (Link{Rate: 5}) {
		t.Errorf("an edit gave %v", got)
	}
}

func TestBadWordsAreNamed(t *testing.T) {
	for words, want := range map[string]string{
		"rate 1mbit jitter 5ms":      `"jitter" is not a link word`,
		"rate":                       "rate: a value is missing",
		"rate 5mb":                   `unknown unit "mb"`,
		"rate 0.1bit":                "too small",
		"delay -5ms":                 "negative",
		"delay 2h":                   "over an hour",
		"loss 101%":                  "over 100%",
		"loss 1,5%":                  `"1,5%" is not a percentage`,
		"loss state 60 0 0 0 60":     "add up",
		"ber nan":                    "bit error rate",
		"distribution experimental":  `"experimental" is not a distribution`,
		"reorder 5%":                 "needs a delay",
		"police 1mbit":               "burst size",
		"limit 0":                    "from 1 to",
		"slot 5ms 1ms":               "under the shortest",
		"delay 1ms 1ms 5% 7 loss 1%": `"7" is not a link word`,
	} {
		if _, err := ParseLink(words); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: %v, want %q", words, err, want)
		}
	}
}

// FuzzLink also runs each link that parses: no packet may get stuck or arrive before it left.
func FuzzLink(f *testing.F) {
	for words := range phrases {
		f.Add(words)
	}
	f.Fuzz(func(t *testing.T, words string) {
		link, err := ParseLink(words)
		if err != nil {
			return
		}
		if _, err := ParseLink(link.String()); err != nil {
			t.Fatalf("%q cannot be read back: %v", link, err)
		}
		r := newRig(t, 1, link)
		r.send(Near, 0, ms, 20)
		if times := r.times(); r.Stats(Near).UnderWay() != 0 || len(times) > 0 && times[0] < 0 {
			t.Fatalf("%+v at %v", r.Stats(Near), times)
		}
	})
}
