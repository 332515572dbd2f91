package hostlink_test

import (
	"errors"
	"fmt"
	"testing"

	"pepswitch/internal/hostlink"
	"pepswitch/internal/netlab/netlabtest"
	"pepswitch/internal/testenv"
)

// A service that restarts for ever asks without end.
func TestAClaimOutlastsAnyNumberOfQuestions(t *testing.T) {
	const backlog = 8
	ns := netlabtest.Namespace(t)
	testenv.Check(t, ns.Sysctl("net/core/somaxconn", fmt.Sprint(backlog)))
	var host *hostlink.Host
	testenv.Check(t, ns.Do(func() (err error) { host, err = hostlink.Open(); return err }))
	defer host.Close()
	link, err := host.ByName("lo")
	testenv.Check(t, err)
	claim, err := host.Claim(link)
	testenv.Check(t, err)
	if _, err := host.Claim(link); !errors.Is(err, hostlink.ErrClaimed) {
		t.Errorf("a second claim: %v", err)
	}
	for range 4 * backlog {
		testenv.Eventually(t, "the claim to answer", func() bool { return host.IsClaimed(link) })
	}
	testenv.Check(t, claim.Close())
	if host.IsClaimed(link) {
		t.Error("the claim outlives its Close")
	}
}
