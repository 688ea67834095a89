package main

func cpuCases() []benchCase { return nil }
