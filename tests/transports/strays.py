"""For a host of a test cluster: answers the multicast that it overhears with spoilt copies and with noise."""

import random
import socket

_IPV4, _UDP, _HEADERS = 0x0800, 17, 28

rng = random.Random(0)
with (
    socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(_IPV4)) as overheard,
    socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as out,
):
    overheard.bind(("eth0", _IPV4))
    out.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, b"eth0")
    out.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_LOOP, False)
    print("listening", flush=True)
    while packet := overheard.recv(2000):
        if packet[9] == _UDP and packet[16] == 239 and rng.random() < 0.2:
            data = packet[_HEADERS:]
            at = rng.randrange(len(data))
            spoilt = [data, data[:at], data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :], rng.randbytes(at)]
            out.sendto(rng.choice(spoilt), (socket.inet_ntoa(packet[16:20]), int.from_bytes(packet[22:24], "big")))
