package cli

import (
	"io"

	"pepswitch/internal/control"
	"pepswitch/internal/display"
)

type macTable struct {
	MACs []control.MAC `json:"macs"`
}

func printMACs(w io.Writer, table macTable) error {
	page := new(display.Page)
	if len(table.MACs) == 0 {
		page.Linef("No address has been learnt. Only packets that go to NORMAL teach the switch.")
		return page.Print(w)
	}
	page.Table("PORT", "VLAN", "MAC", "IDLE")
	for _, mac := range table.MACs {
		page.Row(portNumber(mac.Port), mac.VLAN, mac.Address, wholeSeconds(mac.IdleSeconds))
	}
	return page.Print(w)
}
