"""One connection to an MQTT broker, which comes back by itself."""

import ssl
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from lddr.errors import OptionError, import_extra
from lddr.live.addresses import Address
from lddr.live.credentials import Certificates, file_content, secret

_KEEPALIVE = 30
_LONGEST_PAUSE = 5.0
_SESSION_SECONDS = {True: 7 * 86_400, False: 600}  # for which the broker keeps messages, by `resumable`
_UNACKNOWLEDGED = 20_000  # that the broker may have on their way; under MQTT 3.1.1 it decides, and allows about 20
_UNCONFIRMED = 20  # that this client has on their way, unless the broker allows fewer
_PASSING_REFUSALS = ("Server unavailable", "Server busy", "Connection rate exceeded", "Quota exceeded")


@dataclass(frozen=True)
class MqttSettings:
    client_id: str
    resumable: bool
    certificates: Certificates
    version: str = "5"


class Link:
    """A refusal before the first success is a mistake in the settings and goes to `on_refused`; later, it retries."""

    def __init__(self, address: Address, role: str, settings: MqttSettings, tell: Callable[[str], None]) -> None:
        self.paho = import_extra("paho.mqtt.client", "mqtt", "MQTT")
        self.address, self.settings, self.tell = address, settings, tell
        self.keeps_session = role in ("in", "commands")
        self.window = _UNCONFIRMED
        self.connected = self.was_connected = False
        self.connection = 0  # counts them: an acknowledgement is valid only on the one that brought its message
        self.lock = threading.Lock()
        self.on_connected: Callable[[], None] = lambda: None
        self.on_idle: Callable[[], None] = lambda: None
        self.on_refused: Callable[[OptionError], None] = lambda error: None
        self.client = self._client(settings.client_id if role == "in" else f"{settings.client_id}-{role}")
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._stay_connected, daemon=True)
        self._was_answered = False
        self._trouble = ""

    def start(self) -> None:
        self._thread.start()

    def close(self) -> None:
        self._closing.set()
        if self._thread.is_alive():
            self._thread.join(timeout=3)

    def refuse(self, cause: str) -> None:
        self.on_refused(OptionError(f"{self.address}: {cause}"))

    def _client(self, client_id: str) -> Any:
        paho, modern = self.paho, self.settings.version == "5"
        client = paho.Client(
            paho.CallbackAPIVersion.VERSION2,
            client_id,
            clean_session=None if modern else not (self.keeps_session and self.settings.resumable),
            protocol=paho.MQTTv5 if modern else paho.MQTTv311,
            reconnect_on_failure=False,
            manual_ack=True,
        )
        user, password = self.address.user or secret("LDDR_MQTT_USER"), secret("LDDR_MQTT_PASSWORD")
        if user:
            client.username_pw_set(user, password)
        if user and password and self.address.scheme == "mqtt" and not self.address.is_local:
            self.tell(f"Warning: the password goes to {self.address.server} unencrypted. Use mqtts://.")
        if self.address.scheme == "mqtts":
            client.tls_set_context(_tls_context(self.settings.certificates))
        client.on_connect = self._answered
        client.on_socket_register_write = lambda *_: None  # so that only the link's thread ever writes
        return client

    def _stay_connected(self) -> None:
        pause = 0.1
        while not self._closing.is_set():
            try:
                self._was_answered = False
                self.client.connect(self.address.host, self.address.port, _KEEPALIVE, **self._session())
                self._serve()
                if self.connected:
                    pause = 0.1
                    self._report("the connection was lost")
                elif not self._was_answered:
                    self._report(self._why_dropped())
            except ssl.SSLCertVerificationError as error:
                cause = f"the broker's certificate is not trusted ({error.verify_message.rstrip('.')})"
                self._fail(cause, "Give its authority with --mqtt-ca, and the host as the certificate names it.")
            except Exception as error:  # whatever a broker or the network does, the answer is to try again
                self._report(getattr(error, "strerror", None) or str(error) or type(error).__name__)
            with self.lock:
                self.connected = False
                self.connection += 1
            self._closing.wait(pause)
            pause = min(2 * pause, _LONGEST_PAUSE)

    def _serve(self) -> None:
        while self.client.loop(0.05) == self.paho.MQTT_ERR_SUCCESS:
            if self._closing.is_set():
                self.client.disconnect()
            elif self.connected:
                self.on_idle()

    def _session(self) -> dict[str, Any]:
        if self.settings.version != "5":
            return {}
        properties = self.paho.Properties(self.paho.PacketTypes.CONNECT)
        if self.keeps_session:
            properties.SessionExpiryInterval = _SESSION_SECONDS[self.settings.resumable]
            properties.ReceiveMaximum = _UNACKNOWLEDGED
        carry_on = self.keeps_session and (self.settings.resumable or self.was_connected)
        return {"clean_start": not carry_on, "properties": properties}

    def _answered(self, client: Any, _: Any, flags: Any, reason: Any, properties: Any) -> None:
        self._was_answered = True
        if not reason.is_failure:
            if self.keeps_session and self.was_connected and not flags.session_present:
                self.tell(f"Warning: {self.address.server} kept no session, so what was sent meanwhile is lost.")
            self.window = min(_UNCONFIRMED, getattr(properties, "ReceiveMaximum", _UNCONFIRMED))
            self.connected = self.was_connected = True
            self._trouble = ""
            self.on_connected()
        elif str(reason) in _PASSING_REFUSALS:
            self._report(str(reason).lower())
        elif str(reason) == "Unsupported protocol version":
            self._fail(f"the broker does not speak MQTT {self.settings.version}", "Try --mqtt-version 3.1.1.")
        else:
            remedy = "Check the user (USER@HOST), LDDR_MQTT_PASSWORD and the certificate."
            self._fail(f"the broker refused the connection ({str(reason).lower()})", remedy)

    def _why_dropped(self) -> str:
        need = "a certificate (--mqtt-cert)" if self.address.scheme == "mqtts" else "TLS (mqtts://)"
        return f"the broker hung up without an answer; it may want {need}"

    def _fail(self, cause: str, remedy: str) -> None:
        if self.was_connected:
            self._report(cause)
        else:
            self._closing.set()
            self.refuse(f"{cause}. {remedy}")

    def _report(self, trouble: str) -> None:
        if trouble != self._trouble and not self._closing.is_set():
            self._trouble = trouble
            self.tell(f"{self.address}: {trouble}. Trying again until it works.")


def _tls_context(certificates: Certificates) -> ssl.SSLContext:
    for flag, path in zip(("--mqtt-ca", "--mqtt-cert", "--mqtt-key"), certificates, strict=True):
        if path:
            file_content(path, flag)
    try:
        context = ssl.create_default_context(cafile=certificates.trusted)
    except ssl.SSLError:
        raise OptionError(f"--mqtt-ca {certificates.trusted}: this is not a certificate in PEM form.") from None
    if certificates.own:
        try:
            context.load_cert_chain(certificates.own, certificates.key, lambda: secret("LDDR_MQTT_KEY_PASSWORD") or "")
        except (ssl.SSLError, ValueError):
            raise OptionError(
                f"--mqtt-cert {certificates.own}: it and its --mqtt-key must be a matching pair in PEM form. "
                "If the key is encrypted, set LDDR_MQTT_KEY_PASSWORD."
            ) from None
    return context
