// Package hosts tests the pepswitch binary against what real hosts do to a switch: offloads, jumbo frames,
// many queues, missing privileges, overload, interfaces that change, and kill -9.
package hosts
