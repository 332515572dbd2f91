package controllerconfig

import (
	"strings"

	"pepswitch/controller"
	"pepswitch/internal/textfile"
)

type routerEntry struct {
	Line       textfile.Line     `yaml:"-"`
	Name       string            `yaml:"name"`
	Address    text              `yaml:"address"`
	Namespace  text              `yaml:"namespace,omitempty" empty:"refused"`
	SSHPort    *uint16           `yaml:"ssh_port,omitempty"`
	User       text              `yaml:"user"`
	PrivateKey text              `yaml:"private_key"`
	HostKey    text              `yaml:"host_key"`
	SNMP       snmpEntry         `yaml:"snmp,flow"`
	Links      []routerLinkEntry `yaml:"links,omitempty"`
}

type snmpEntry struct {
	Line            textfile.Line `yaml:"-"`
	Port            *uint16       `yaml:"port,omitempty"`
	Community       string        `yaml:"community,omitempty"`
	User            string        `yaml:"user,omitempty"`
	Auth            string        `yaml:"auth,omitempty"`
	Password        string        `yaml:"password,omitempty"`
	PrivacyPassword string        `yaml:"privacy_password,omitempty"`
}

type routerLinkEntry struct {
	Line      textfile.Line `yaml:"-"`
	Interface string        `yaml:"interface"`
	Switch    string        `yaml:"switch"`
	Port      uint32        `yaml:"port"`
}

func (r *reader) router(path string, entry routerEntry) controller.Router {
	s := entry.SNMP
	snmp := r.enter(s.Line, "%s.snmp", path)
	router := controller.Router{
		Name: entry.Name, Address: parsed(r, path+".address", entry.Address, parseHost), Namespace: r.file(path+".namespace", entry.Namespace),
		SSHPort: nonZero(r, path+".ssh_port", entry.SSHPort), User: r.text(path+".user", entry.User),
		PrivateKey: r.file(path+".private_key", entry.PrivateKey), HostKey: r.text(path+".host_key", entry.HostKey),
		SNMP: controller.SNMP{
			Port: nonZero(r, snmp+".port", s.Port), Community: s.Community,
			User: s.User, Auth: strings.ToLower(s.Auth), Password: s.Password, PrivacyPassword: s.PrivacyPassword,
		},
	}
	for i, link := range entry.Links {
		r.enter(link.Line, "%s.links[%d]", path, i)
		router.Links = append(router.Links, controller.RouterLink{Interface: link.Interface, Switch: link.Switch, Port: link.Port})
	}
	return router
}

func routerEntryOf(router controller.Router) routerEntry {
	s := router.SNMP
	entry := routerEntry{
		Name: router.Name, Address: textOf(router.Address), Namespace: textOf(router.Namespace), SSHPort: given(router.SSHPort),
		User: textOf(router.User), PrivateKey: textOf(router.PrivateKey), HostKey: textOf(router.HostKey),
		SNMP: snmpEntry{Port: given(s.Port), Community: s.Community, User: s.User, Auth: s.Auth, Password: s.Password, PrivacyPassword: s.PrivacyPassword},
	}
	for _, link := range router.Links {
		entry.Links = append(entry.Links, routerLinkEntry{Interface: link.Interface, Switch: link.Switch, Port: link.Port})
	}
	return entry
}
