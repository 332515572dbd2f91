package flowtable_test

import (
	"fmt"
	"log"
	"time"

	"pepswitch/flowtable"
)

// A rule is installed, looked up and counted, and then runs out.
func ExampleCFT() {
	rule, err := flowtable.ParseRule("idle_timeout=10,ip,nw_dst=198.19.0.0/16,actions=output:2")
	if err != nil {
		log.Fatal(err)
	}
	cft := flowtable.NewCFT()
	tx := cft.Begin(0)
	if err := tx.Add(rule); err != nil {
		log.Fatal(err)
	}
	tx.Commit(nil)

	packet := flowtable.Header{InPort: 1, EthType: 0x0800, IPv4Dst: 198<<24 | 19<<16 | 7}
	found := cft.Snapshot().Lookup(0, &packet)
	found.Count(1, 60, 5*time.Second)
	fmt.Println(found.Instructions)

	for _, now := range []time.Duration{14 * time.Second, 15 * time.Second} {
		tx = cft.Begin(now)
		tx.Expire()
		fmt.Println(now, len(tx.Commit(nil).Removed), "removed")
	}
	// Output:
	// output:2
	// 14s 0 removed
	// 15s 1 removed
}
