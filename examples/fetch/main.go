// Command fetch makes an HTTP request across an emulated path, as a Go test in any project can. It needs root.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"time"

	"atcp/emulator"
	"atcp/emulator/testbed"
)

func main() {
	if err := fetch(context.Background()); err != nil {
		log.Fatal(err)
	}
}

func fetch(ctx context.Context) (err error) {
	link, err := emulator.ParseLink("rate 1mbit delay 25ms")
	if err != nil {
		return err
	}
	bed, err := testbed.New(testbed.Config{Hops: emulator.Chain(2, link, 0)})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, bed.Close()) }()

	listener, err := bed.Far.Listen(ctx, 80)
	if err != nil {
		return err
	}
	server := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprint(w, "hello, ", r.RemoteAddr)
	})}
	go func() { _ = server.Serve(listener) }()
	defer server.Close()

	client := &http.Client{Transport: &http.Transport{DialContext: bed.Near.DialContext}, Timeout: 10 * time.Second}
	start := time.Now()
	response, err := client.Get("http://" + bed.Far.Addr4.String())
	if err != nil {
		return err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	fmt.Printf("%s after %d ms\n", body, time.Since(start).Milliseconds())
	return err
}
