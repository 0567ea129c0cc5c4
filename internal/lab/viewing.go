package lab

import (
	"time"

	"confucius-gw/internal/lab/testbed"
	"confucius-gw/internal/lab/traffic"
	"confucius-gw/shaper"
)

const (
	// warmUp lets a stream reach its bitrate before anything disturbs it.
	warmUp = 4 * time.Second

	// A browser starts low and finds its own way up. It has until callWarmUp to send callReached of its bitrate.
	callWarmUp  = 40 * time.Second
	callReached = 0.95

	// streamShare is the part of the link that a stream takes unless told otherwise: 16 of 20 Mbit/s.
	streamShare = 0.8
)

// viewing is a stream and what its viewer is to be asked about.
type viewing struct {
	*traffic.Stream
	controller traffic.Controller
	most       shaper.Rate
}

func (t *trial) stream(path traffic.Path, c traffic.Controller, most shaper.Rate) viewing {
	s, err := path.Stream(t.ctx, c, most)
	t.check(err)
	return viewing{s, c, most}
}

// warm waits until the streams are at their bitrates, and returns the sum of those.
func (t *trial) warm(streams ...viewing) shaper.Rate {
	var meters []*traffic.Meter
	var most shaper.Rate
	for _, s := range streams {
		meters, most = append(meters, &s.Meter), most+s.most
	}
	start := time.Now()
	t.sleep(warmUp - time.Second)
	rate := sum(traffic.Rates(t.ctx, time.Second, meters...))
	if streams[0].controller != traffic.Chromium {
		if t.warnsOfStrain {
			t.watchStrain()
		}
		return rate
	}
	for rate < most.Times(callReached) && time.Since(start) < callWarmUp {
		t.check(streams[0].Err())
		rate = sum(traffic.Rates(t.ctx, time.Second, meters...))
	}
	if rate < most.Times(callReached) {
		t.warn("the call reached only " + rate.String() + " of its " + most.String() + " before the load began")
	}
	t.watchStrain()
	return rate
}

// watchStrain warns if the machine is too busy between now and the end of the phase or the trial.
func (t *trial) watchStrain() {
	ctx := t.ctx
	t.watchers.Go(func() {
		if warning := measureStrain(ctx).warning(); warning != "" {
			t.warn(warning)
		}
	})
}

// mark is a moment in a stream, from which it is judged.
type mark struct {
	at     time.Time
	sent   shaper.Bytes
	counts traffic.Counts
}

func (v viewing) mark() mark { return mark{time.Now(), v.Bytes(), v.Counts()} }

// rateSince returns the stream's mean bitrate since a mark.
func (v viewing) rateSince(m mark) shaper.Rate {
	return shaper.RateOf(v.Bytes()-m.sent, time.Since(m.at))
}

// verdict is how a stream has fared.
type verdict struct {
	stall, worst time.Duration
	counts       traffic.Counts // of a browser
}

func (t *trial) judge(v viewing, since mark) verdict {
	t.check(v.Err())
	frames, now, before := v.Frames(since.at, time.Now()), v.Counts(), since.counts
	counts := traffic.Counts{Freezes: now.Freezes - before.Freezes, Lost: max(now.Lost-before.Lost, 0), Received: now.Received - before.Received}
	return verdict{traffic.Stall(frames), traffic.Quantile(frames, 1), counts}
}

// recordVerdicts adds up what the same number of streams went through, one or more times over.
func (t *trial) recordVerdicts(c traffic.Controller, streams int, verdicts ...verdict) {
	var all verdict
	for _, v := range verdicts {
		all.stall += v.stall / time.Duration(streams)
		all.worst = max(all.worst, v.worst)
		all.counts.Freezes += v.counts.Freezes
		all.counts.Lost += v.counts.Lost
		all.counts.Received += v.counts.Received
	}
	t.recordTime("stall", all.stall)
	t.recordTime("worst_frame", all.worst)
	if c == traffic.Chromium {
		t.record("freezes", float64(all.counts.Freezes))
		t.record("loss_pct", 100*float64(all.counts.Lost)/float64(max(all.counts.Lost+all.counts.Received, 1)))
	}
}

// recordStream judges one stream, and adds what Zhuge knows of it.
func (t *trial) recordStream(v viewing, since mark) {
	t.recordVerdicts(v.controller, 1, t.judge(v, since))
	if t.spec.System == testbed.Zhuge {
		t.recordForecasts()
	}
}

// recordKept gives a stream's bitrate before the load and under it.
func (t *trial) recordKept(before, during shaper.Rate) {
	t.recordRate("stream_before", before)
	t.recordRate("stream_kept", during)
}

// settle waits, for at most limit, until a stream's frames have been on time for a second.
func (t *trial) settle(stream viewing, limit time.Duration) {
	for start := time.Now(); time.Since(start) < limit; {
		t.sleep(250 * time.Millisecond)
		if now := time.Now(); now.Sub(start) > time.Second && traffic.Stall(stream.Frames(now.Add(-time.Second), now)) == 0 {
			return
		}
	}
}
