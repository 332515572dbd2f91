package testenv

import "golang.org/x/sys/unix"

func missingCapability() string {
	header := unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}
	var data [2]unix.CapUserData
	if err := unix.Capget(&header, &data[0]); err != nil {
		return "readable capabilities"
	}
	switch {
	case data[0].Effective&(1<<unix.CAP_SYS_ADMIN) == 0:
		return "CAP_SYS_ADMIN"
	case data[0].Effective&(1<<unix.CAP_NET_ADMIN) == 0:
		return "CAP_NET_ADMIN"
	}
	return ""
}
