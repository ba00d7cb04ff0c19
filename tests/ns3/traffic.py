"""traffic.py '["NAME", ARGUMENT...]': one end of a call or a transfer in a live run. Times are the monotonic clock's."""
import json
import socket
import struct
import sys
import threading
import time


def send(address: str, port: int, start: float, end: float, rate: float, size: int) -> None:
    out = socket.socket(socket.AF_INET6, socket.SOCK_DGRAM)
    for number in range(int((end - start) * rate)):
        time.sleep(max(0, start + number / rate - time.monotonic()))
        try:
            out.sendto(struct.pack("!Id", number, time.monotonic()).ljust(size, b"\0"), (address, port))
        except OSError:
            pass


def receive(port: int, start: float, warm: float, end: float, rate: float) -> None:
    """Prints the delay of each packet that was due after the warm-up, or -1."""
    inlet = socket.socket(socket.AF_INET6, socket.SOCK_DGRAM)
    delays: dict[int, float] = {}
    inlet.bind(("::", port))
    inlet.settimeout(0.5)
    while time.monotonic() < end + 3:
        try:
            number, sent = struct.unpack("!Id", inlet.recv(2000)[:12])
            delays.setdefault(number, time.monotonic() - sent)
        except TimeoutError:
            pass
    print(json.dumps({"rate": rate, "delays": [delays.get(n, -1) for n in range(int((warm - start) * rate), int((end - start) * rate))]}))


def upload(address: str, port: int, start: float, end: float) -> None:
    time.sleep(max(0, start - time.monotonic()))
    while time.monotonic() < end:
        try:
            with socket.create_connection((address, port), 10) as out:
                while time.monotonic() < end:
                    out.sendall(bytes(16384))
        except OSError:
            time.sleep(0.5)


def download(port: int, warm: float, end: float) -> None:
    """Prints the bytes that came after the warm-up."""
    listener, counts = socket.create_server(("::", port), family=socket.AF_INET6), []

    def drain(inlet: socket.socket) -> None:
        while data := inlet.recv(1 << 16):
            counts.append(len(data) * (warm <= time.monotonic() < end))

    def accept() -> None:
        while True:
            threading.Thread(target=drain, args=(listener.accept()[0],), daemon=True).start()
    threading.Thread(target=accept, daemon=True).start()
    time.sleep(end - time.monotonic())
    print(sum(counts))


if __name__ == "__main__":
    name, *arguments = json.loads(sys.argv[1])
    globals()[name](*arguments)
