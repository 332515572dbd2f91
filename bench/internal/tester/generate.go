package tester

//go:generate go tool bpf2go -target bpfel -output-stem tester -type order bpf tester.c -- -Wall -Werror -mcpu=v3 -I/usr/include/x86_64-linux-gnu -I/usr/include/aarch64-linux-gnu
