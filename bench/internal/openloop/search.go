package openloop

import "errors"

const (
	// resolution is how near, as a share, the search brings the highest good rate to the lowest bad one.
	resolution = 0.01
	// MaxTrials bounds a search. It is enough to halve the generator's top rate down to a few frames a second.
	MaxTrials = 24
)

// Throughput is the outcome of Search.
type Throughput struct {
	// Rate is the highest at which no frame was lost, in frames a second.
	Rate float64 `json:"zero_loss_rate"`
	// GeneratorLimited says that the device took all that the generator could offer, so Rate is a lower bound.
	GeneratorLimited bool    `json:"generator_limited"`
	Trials           []Trial `json:"trials"`
}

// Search finds the throughput of RFC 2544, section 26.1, by halving. It starts at ceiling, or with 0 at
// the generator's top rate.
func Search(ceiling float64, offer func(rate float64) (Trial, error)) (Throughput, error) {
	var found Throughput
	var good, bad float64
	for rate := ceiling; len(found.Trials) < MaxTrials; rate = (good + bad) / 2 {
		trial, err := offer(rate)
		if err != nil {
			return found, err
		}
		found.Trials = append(found.Trials, trial)
		switch {
		case trial.Sent == 0:
			return found, errors.New("the interface refused every frame: check that its link is up")
		case trial.Received == nil || *trial.Received == 0:
			return found, errors.New("no frame reached the sink: check the cabling, the device's rules and --dst-mac")
		case *trial.Received > trial.Sent:
			return found, errors.New("the sink got more frames than were sent: the device duplicates them, or another generator is running")
		case !trial.Lossless() && trial.GeneratorLimited:
			bad = trial.Offered
		case !trial.Lossless():
			bad = rate
		case trial.GeneratorLimited && bad > 0:
			// It has offered more before, so it was only disturbed: try this rate again.
			found.Rate = max(found.Rate, trial.Offered)
		default:
			good, found.Rate, found.GeneratorLimited = rate, max(found.Rate, trial.Offered), trial.GeneratorLimited
		}
		if found.GeneratorLimited || bad-good <= resolution*bad {
			break
		}
	}
	if found.Rate == 0 {
		return found, errors.New("frames were lost at every rate")
	}
	return found, nil
}
