package main

import (
	"fmt"
	"testing"
)

func TestPrefixLists(t *testing.T) {
	got, err := parseEach([]string{"10.42.1.7/16, 2001:DB8::1", "192.0.2.1"}, parsePrefix)
	if want := "[10.42.0.0/16 2001:db8::1/128 192.0.2.1/32]"; err != nil || fmt.Sprint(got) != want {
		t.Errorf("got %v, %v; want %s", got, err, want)
	}
}

func FuzzFlagValues(f *testing.F) {
	for _, seed := range []string{"10.0.0.0/8", "fe80::1%wlan0", "80", "0", ""} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if prefix, err := parsePrefix(text); err == nil && (!prefix.IsValid() || prefix != prefix.Masked()) {
			t.Errorf("%q gave the prefix %v", text, prefix)
		}
		if port, err := parsePort(text); err == nil && port == 0 {
			t.Errorf("%q gave port 0", text)
		}
	})
}
