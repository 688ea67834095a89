// Package tcpstate is the shim's logic for one TCP connection.
//
// A Flow sits between a kernel and the wire. It copies what the kernel sends
// into a mirror, follows each segment on a scoreboard, repairs losses from the
// mirror, and chooses which acknowledgements and what window the kernel sees.
// A policy decides how hard to send and when the kernel is to be in charge.
//
// The package is pure: each method takes the time, results go to the Host's
// Output, and Deadline says when to call Tick. A Host and its flows belong to
// one goroutine.
//
// Under every policy the kernel is never told of an acknowledgement that the
// peer did not send. So the kernel keeps its own copy of all undelivered data,
// and a Flow may be abandoned at any moment.
package tcpstate
