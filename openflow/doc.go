// Package openflow encodes and decodes OpenFlow 1.3 and 1.0, and carries it over connections.
//
// There is one set of message types, laid out as in OpenFlow 1.3. On a 1.0
// connection they are translated as they cross the wire: ports, matches,
// actions and errors always have their 1.3 values in Go. A rule's actions are one
// apply-actions instruction, ENQUEUE is a set-queue and an output, and SET_TP_SRC
// and SET_TP_DST decode as setting the TCP ports. Encoding fails for what 1.0
// cannot express.
//
// Other vendors' actions, instructions and match fields are kept as bytes, so
// a message that holds one encodes back unchanged.
//
// A controller gets a connection from [Dial] or [Listen] and hands it to
// [NewClient]. [Conn] is the layer below, for a program that reads every
// message itself.
package openflow
