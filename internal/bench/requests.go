package main

import (
	"context"
	"errors"
	"io"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"atcp/emulator"
	"atcp/emulator/testbed"
	"atcp/internal/trial"
	"atcp/shim"
)

const (
	p99, p50 = "p99 ms", "p50 ms"

	requestSize, replySize = 200, 4000
)

// requestCase times small exchanges. Unless kept, each has its own connection
// and lasts from the dial to the reply's end of stream.
func requestCase(name string, kept bool) benchCase {
	about := "200 B requests and 4 kB replies at 10% loss, a connection each"
	if kept {
		about = "the same on connections that stay open"
	}
	return benchCase{
		name: name, about: about, arms: append([]arm{cubic, bbr}, adaptiveArms...),
		columns: []string{p99, p50}, targets: []target{atMost(p99, 0.6, bbr)},
		measure: func(ctx context.Context, a arm, seed uint64) (_ figures, err error) {
			config := withECN(emulator.Reference(0.1), seed)
			config.Congestion = a.Congestion
			bed, err := testbed.New(config)
			if err != nil {
				return nil, err
			}
			defer func() { err = errors.Join(err, bed.Close()) }()
			for _, host := range []*testbed.Host{bed.Near, bed.Far} {
				if a.Policy != "" {
					_, stop, failed := trial.StartShim(host, shim.Config{Policy: a.Policy})
					if failed != nil {
						return nil, failed
					}
					defer func() { err = errors.Join(err, stop()) }()
				}
			}
			times, err := timeRequests(ctx, bed, kept)
			return figures{p99: quantile(times, 0.99), p50: quantile(times, 0.5)}, err
		},
	}
}

// timeRequests returns sorted times in milliseconds.
func timeRequests(ctx context.Context, bed *testbed.Testbed, kept bool) ([]float64, error) {
	const clients, each, patience = 20, 50, 10 * time.Second
	_, stop, err := serve(ctx, bed, func(conn net.Conn) { answer(conn, kept) })
	if err != nil {
		return nil, err
	}

	var (
		mu    sync.Mutex
		times []float64
		group errgroup.Group
	)
	for range clients {
		group.Go(func() error {
			c := client{bed: bed, kept: kept}
			defer c.hangUp()
			for range each {
				start := time.Now()
				limited, cancel := context.WithTimeout(ctx, patience)
				err := c.exchange(limited)
				cancel()
				// An exchange that runs out of patience counts with the time that it had.
				if ctx.Err() != nil || err != nil && time.Since(start) < patience {
					return errors.Join(ctx.Err(), err)
				}
				mu.Lock()
				times = append(times, time.Since(start).Seconds()*1000)
				mu.Unlock()
			}
			return nil
		})
	}
	err = errors.Join(group.Wait(), stop())
	slices.Sort(times)
	return times, err
}

type client struct {
	bed  *testbed.Testbed
	kept bool
	conn *net.TCPConn
}

func (c *client) exchange(ctx context.Context) (err error) {
	if c.conn == nil {
		if c.conn, err = c.bed.Near.Dial(ctx, netip.AddrPortFrom(c.bed.Far.Addr4, trial.FirstPort), ""); err != nil {
			return err
		}
	}
	deadline, _ := ctx.Deadline()
	var reply io.Reader = c.conn
	if c.kept {
		reply = io.LimitReader(reply, replySize)
	}
	var got int64
	err = errors.Join(c.conn.SetDeadline(deadline), trial.Send(c.conn, requestSize), trial.Receive(reply, func(n int64) { got = n }))
	if err == nil && got != replySize {
		err = io.ErrUnexpectedEOF
	}
	if err != nil || !c.kept {
		c.hangUp()
	}
	return err
}

func (c *client) hangUp() {
	if c.conn != nil {
		_ = c.conn.Close()
		c.conn = nil
	}
}

func answer(conn net.Conn, kept bool) {
	for again := true; again; again = kept {
		_ = conn.SetDeadline(time.Now().Add(time.Minute))
		if _, err := io.ReadFull(conn, make([]byte, requestSize)); err != nil || trial.Send(conn, replySize) != nil {
			return
		}
	}
}
