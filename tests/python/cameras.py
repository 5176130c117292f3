"""Cameras on loopback, which can be switched off and on."""

import base64
import contextlib
import io
import re
import socket
import struct
import subprocess
import threading

import numpy as np
import pytest
from PIL import Image


class Camera:
    """Hands each connection, with its lines, to `session`, and hangs up when that returns."""

    def __init__(self, session, tls=None):
        self.session, self.tls, self.port = session, tls, 0
        self.start()

    def start(self):
        self.listener = socket.create_server(("127.0.0.1", self.port))
        self.port = self.listener.getsockname()[1]
        self.connections = []
        threading.Thread(target=self.accept, args=(self.listener,), daemon=True).start()

    def stop(self):
        for open_socket in [self.listener, *self.connections]:
            with contextlib.suppress(OSError), open_socket:
                open_socket.shutdown(socket.SHUT_RDWR)

    def accept(self, listener):
        with contextlib.suppress(OSError):
            while True:
                connection, _ = listener.accept()
                threading.Thread(target=self.serve, args=(connection,), daemon=True).start()

    def serve(self, connection):
        with contextlib.suppress(OSError):
            if self.tls:
                connection = self.tls.wrap_socket(connection, server_side=True)
            self.connections.append(connection)
            with connection, connection.makefile("r", newline="\r\n") as lines:
                self.session(connection, lines)


def next_request(lines):
    return "".join(iter(lambda: lines.readline().strip("\r\n") + "\n", "\n"))


def encode(greys, form, *options):
    """Flat frames of 32x16 as H.264, with a key frame in every ten."""
    command = "ffmpeg -v error -f rawvideo -pix_fmt gray -s 32x16 -i - -pix_fmt yuv420p"
    command += f" -c:v libx264 -qp 0 -g 10 -sc_threshold 0 -threads 1 -f {form}"
    frames = np.repeat(np.uint8(greys), 512).tobytes()
    video = subprocess.run([*command.split(), *options, "-"], input=frames, capture_output=True)
    if video.returncode:
        pytest.skip("ffmpeg has no H.264 encoder")
    return video.stdout


def h264_units(greys):
    return re.split(b"\0?\0\0\1", encode(greys, "h264"))[1:]


def rtsp(units, login=None, stays=True):
    """A session of RTSP (RFC 2326) with H.264 (RFC 6184) on its own connection."""
    description = "v=0\r\ns=-\r\nt=0 0\r\nm=video 0 RTP/AVP 96\r\na=rtpmap:96 H264/90000\r\n"

    def session(connection, lines):
        while request := next_request(lines):
            method, status, body = request.split()[0], "200 OK", ""
            headers = [re.search(r"CSeq: \d+", request)[0], "Session: 1"]
            if login and base64.b64encode(login.encode()).decode() not in request:
                status = "401 Unauthorized"
                headers.append('WWW-Authenticate: Basic realm="camera"')
            elif method == "DESCRIBE":
                body = description
            elif method == "SETUP":
                headers.append("Transport: RTP/AVP/TCP;unicast;interleaved=0-1")
            reply = [f"RTSP/1.0 {status}", *headers, f"Content-Length: {len(body)}", "", body]
            connection.sendall("\r\n".join(reply).encode())
            if (method, status) == ("PLAY", "200 OK"):
                frame = 0
                for number, unit in enumerate(units):
                    is_picture = unit[0] & 31 in (1, 5)
                    head = struct.pack(">BBHII", 128, 96 | is_picture << 7, number, 3600 * frame, 1)
                    connection.sendall(b"$\0" + struct.pack(">H", 12 + len(unit)) + head + unit)
                    frame += is_picture
                if not stays:
                    return

    return session


def jpeg(grey, size=(64, 48)):
    """With noise around its grey, so that most of the file is picture."""
    noise = np.random.default_rng(0).integers(-10, 11, size[::-1])
    file = io.BytesIO()
    Image.fromarray(np.uint8(grey + noise)).convert("RGB").save(file, "JPEG", quality=95)
    return file.getvalue()


def http(body, *headers, stays=False):
    def session(connection, lines):
        next_request(lines)
        connection.sendall("\r\n".join(["HTTP/1.1 200 OK", *headers, "", ""]).encode() + body)
        if stays:
            lines.read()

    return session


def mjpeg(frames, stays=True):
    part = b"--frame\r\nContent-Type: image/jpeg\r\nContent-Length: %d\r\n\r\n%s\r\n"
    body = b"".join(part % (len(frame), frame) for frame in frames)
    return http(body, "Content-Type: multipart/x-mixed-replace; boundary=frame", stays=stays)
