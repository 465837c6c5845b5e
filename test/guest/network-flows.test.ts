import "../support/isolated.ts";
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { createHash, randomBytes } from "node:crypto";
import { createSocket } from "node:dgram";
import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { connect } from "node:net";
import { join } from "node:path";
import { buffer, text } from "node:stream/consumers";
import { before, test } from "node:test";
import { NetworkPolicy, Sandbox } from "../../src/index.ts";
import { busybox, debian, eventsOf, python, readUntil, sh } from "../support/guest.ts";
import { METADATA, OWN, PRIVATE, PUBLIC, PUBLIC_V6 } from "../support/isolated.ts";
import { cli, cloche } from "../support/processes.ts";
import { scratch } from "../support/scratch.ts";
import { proxies, tcpServer, udpServer, webServers } from "../support/servers.ts";

const payload = randomBytes(8 << 20);
const md5 = (bytes) => createHash("md5").update(bytes).digest("hex");
const web = await webServers({ big: (_request, response) => response.end(payload) });
const ECHO = await tcpServer(0, (socket) => socket.pipe(socket));
const GREETER = await tcpServer(0, (socket) => socket.end("hello"));
await Promise.all([PUBLIC, PRIVATE].map((host) => udpServer(host, 7, (message, reply) => reply(message))));

// Only this namespace sees it. It stands for what a VPN or an administrator has taught the host.
const hostsFile = join(scratch(), "hosts");
writeFileSync(hostsFile, `${PUBLIC} www.cloche.test\n${PUBLIC_V6} www.cloche.test\n${PRIVATE} intranet.cloche.test\n`);
execFileSync("mount", ["--bind", hostsFile, "/etc/hosts"]);
// Without this, or "multi on" in /etc/host.conf, glibc takes only the first line for a name.
process.env.RESOLV_MULTI = "on";

const tryConnect = `
def attempt(host, port):
    try:
        socket.create_connection((host, port), 60).close()
        return "open"
    except OSError as error:
        return __import__("errno").errorcode[error.errno]
`;

let sb;
before(async () => {
  const { image } = (await debian()).build();
  sb = await Sandbox.builder("default")
    .image(image.reference)
    .port(0, 8000)
    .port(0, 8001)
    .port(0, 8002)
    .portUdp(0, 9000)
    .create();
});

test("with no settings, curl reaches a public host by a name that the host resolves, over IPv4 and IPv6", async () => {
  assert.equal(await sh(sb, "curl -sS4 www.cloche.test"), "ok");
  assert.equal(web.last().address, `::ffff:${PUBLIC}`);
  assert.equal(await sh(sb, "curl -sS6 www.cloche.test"), "ok");
  assert.equal(web.last().address, PUBLIC_V6);
});

test("megabytes go down and up unchanged, and the metrics count them", async () => {
  const before = await sb.metrics();
  assert.equal(await sh(sb, `curl -sS -o /tmp/big ${PUBLIC}/big && md5sum < /tmp/big`), `${md5(payload)}  -`);
  const between = await sb.metrics();
  await sh(sb, `curl -sS -T /tmp/big ${PUBLIC}/up`);
  assert.equal(web.last().md5, md5(payload));
  assert.ok(between.netRxBytes - before.netRxBytes > payload.length && between.netTxBytes - before.netTxBytes < 10_000);
  assert.ok((await sb.metrics()).netTxBytes - between.netTxBytes > payload.length);
});

test("each direction of a connection closes by itself, and a reset stays a reset", async () => {
  const counter = await tcpServer(0, (socket) => {
    let size = 0;
    socket.on("data", ({ length }) => (size += length)).on("end", () => socket.end(String(size)));
  });
  let heard;
  const listener = await tcpServer(0, (socket) => {
    heard = text(socket.ref().end("done"));
  });
  const resetter = await tcpServer(0, (socket) => socket.once("data", () => socket.resetAndDestroy()));
  const source = `
s = socket.create_connection(("${PUBLIC}", ${counter})); s.sendall(bytes(300000)); s.shutdown(socket.SHUT_WR); print(s.recv(99).decode())
s = socket.create_connection(("${PUBLIC}", ${listener})); print(s.makefile().read()); s.sendall(b"still heard"); s.close()
s = socket.create_connection(("${PUBLIC}", ${resetter})); s.send(b"x")
try: s.recv(1)
except ConnectionResetError: print("reset")`;
  assert.equal(await python(sb, source), "300000\ndone\nreset");
  assert.equal(await heard, "still heard");
});

test("a server that does not read holds up its sender, and no other flow", async () => {
  const deaf = await tcpServer(0, (socket) => socket.pause());
  const source = `
s = socket.create_connection(("${PUBLIC}", ${deaf})); s.settimeout(2); sent = 0
try:
    while sent < 1 << 28: sent += s.send(bytes(1 << 20))
except TimeoutError: pass
print(sent < 1 << 26, socket.create_connection(("${PUBLIC}", ${GREETER})).recv(9).decode())`;
  assert.equal(await python(sb, source), "True hello");
});

test("a closed port is refused, and a network with no route is unreachable, at connect", async () => {
  assert.equal(
    await python(
      sb,
      `${tryConnect}print(attempt("${PUBLIC}", 1), attempt("${PUBLIC_V6}", 1), attempt("93.184.215.1", 80))`,
    ),
    "ECONNREFUSED ECONNREFUSED ENETUNREACH",
  );
});

test("by default, nothing private, on the host or in the cloud's metadata can be reached", async () => {
  const targets = [
    PRIVATE,
    METADATA,
    "169.254.169.1",
    "100.64.0.1",
    OWN,
    "198.19.240.1",
    "fd00:1::1",
    `64:ff9b::${PRIVATE}`,
  ];
  const count = web.seen.length;
  assert.equal(
    await python(sb, `${tryConnect}print({attempt(host, 80) for host in ${JSON.stringify(targets)}})`),
    "{'ECONNREFUSED'}",
  );
  for (const name of ["intranet.cloche.test", "host.cloche.internal"])
    assert.equal((await sb.exec("curl", [name])).code, 6);
  assert.equal(web.seen.length, count);
  const denials = (await eventsOf(sb)).filter(({ action }) => action === "deny");
  assert.equal(denials.find(({ address }) => address === METADATA).rule, "default: deny egress");
  assert.match(
    await cloche("logs", "default", "--source", "network"),
    /^deny dns intranet\.cloche\.test \(rebind protection: 10\.9\.8\.7 is private\)/m,
  );
});

test("UDP carries datagrams whole, and a closed or forbidden port refuses them", async () => {
  const source = `
def ask(host, port, message):
    s = socket.socket(socket.AF_INET, socket.SOCK_DGRAM); s.settimeout(60); s.connect((host, port)); s.send(message)
    try: return len(s.recv(65535))
    except ConnectionRefusedError: return "refused"
print(ask("${PUBLIC}", 7, b""), ask("${PUBLIC}", 7, bytes(60000)), ask("${PUBLIC}", 9, b"x"), ask("${PRIVATE}", 7, b"x"))`;
  assert.equal(await python(sb, source), "0 60000 refused refused");
});

test("1,000 connections are open at once", async () => {
  const source = `
held = [socket.create_connection(("${PUBLIC}", ${ECHO})) for _ in range(1000)]
for n, s in enumerate(held): s.send(b"%d" % n)
print(all(s.recv(9) == b"%d" % n for n, s in enumerate(held)))`;
  assert.equal(await python(sb, source), "True");
});

test("published ports reach servers on any of the guest's addresses, and 800 KB sent before a close all arrive", async () => {
  const source = `
import socket, threading
def serve(server):
    while True:
        client = server.accept()[0]; client.sendall(bytes(800000)); client.close()
places = [("127.0.0.1", 8000, socket.AF_INET), ("::1", 8001, socket.AF_INET6), ("198.19.240.2", 8002, socket.AF_INET)]
for host, port, family in places: threading.Thread(target=serve, args=[socket.create_server((host, port), family=family)]).start()
udp = socket.socket(socket.AF_INET6, socket.SOCK_DGRAM); udp.bind(("::1", 9000)); print("up", flush=True)
while True:
    message, client = udp.recvfrom(999); udp.sendto(message.upper(), client)`;
  const dial = (guestPort) => connect(new URL(sb.url(guestPort)).port, "127.0.0.1");
  await assert.rejects(buffer(dial(8000)), { code: "ECONNRESET" });
  await using server = await sb.execStream("python3", ["-c", source]);
  await readUntil(server, /up/);
  for (const port of [8000, 8001, 8002]) assert.equal((await buffer(dial(port))).length, 800_000);
  assert.match(sb.url(8000), /^http:\/\/127\.0\.0\.1:\d+$/);
  await assert.rejects(once(connect(new URL(sb.url(8000)).port, OWN), "connect"), { code: "ECONNREFUSED" });
  assert.throws(() => sb.url(1), { name: "InvalidConfigError" });

  const client = createSocket("udp4");
  client.send("quiet", new URL(sb.url(9000)).port, "127.0.0.1");
  assert.equal(String((await once(client, "message"))[0]), "QUIET");
  client.close();

  await sb.updateNetworkPolicy(NetworkPolicy.builder().ingress((rule) => rule.port(8000).deny((from) => from.any())));
  await assert.rejects(buffer(dial(8000)), { code: "ECONNRESET" });
  assert.equal((await buffer(dial(8001))).length, 800_000);
});

test("allowAll reaches private addresses, and the host's loopback by its alias", async () => {
  const local = await tcpServer(0, (socket) => socket.end(socket.localAddress));
  await sb.updateNetworkPolicy(NetworkPolicy.allowAll());
  assert.equal(await sh(sb, "curl -sS intranet.cloche.test"), "ok");
  assert.equal(
    await python(sb, `print(socket.create_connection(("host.cloche.internal", ${local})).recv(99).decode())`),
    "::ffff:127.0.0.1",
  );
});

test("a host port that is taken is a typed error, and leaves no sandbox", async () => {
  await assert.rejects((await busybox("clash")).port(ECHO, 80).create(), { name: "PortError", message: /in use/ });
  await assert.rejects(Sandbox.get("clash"), { name: "SandboxNotFoundError" });
});

test("with the network off, the guest has only its loopback", async () => {
  await using off = await (await busybox())
    .network((n) => n.policy(NetworkPolicy.allowAll()))
    .disableNetwork()
    .create();
  assert.equal(await sh(off, "ls /sys/class/net"), "lo");
  assert.match((await off.exec("nc", [PUBLIC, String(GREETER)])).stderr(), /unreachable/);
  assert.notEqual((await off.exec("nslookup", ["www.cloche.test", PUBLIC])).code, 0);
  assert.deepEqual(await eventsOf(off), []);
});

test("flows go through an upstream HTTP or SOCKS proxy, whose login is not in the config", async () => {
  const { targets, http, socks } = await proxies();
  for (const proxy of [http, socks]) {
    await using proxied = await (await busybox())
      .network((n) => n.policy(NetworkPolicy.publicOnly()).proxy(proxy))
      .create();
    assert.equal(await sh(proxied, `wget -qO- http://${PUBLIC}/; nc ${PUBLIC} ${GREETER}`), "okhello");
    assert.match((await proxied.exec("nc", [PRIVATE, "80"])).stderr(), /refused/);
    assert.deepEqual(targets.splice(0), [`${PUBLIC}:80`, `${PUBLIC}:${GREETER}`]);
    assert.doesNotMatch(JSON.stringify(proxied.config()), /p%40ss/);
  }
});

test("limits refuse flows past maxConnections or the rate, and say so", async () => {
  const limits = (n) => n.maxConnections(2).rateLimiter((r) => r.egress((rate) => rate.ops(3, 86_400_000)));
  await using limited = await (await debian()).network((n) => limits(n.policy(NetworkPolicy.publicOnly()))).create();
  const two = `held = [socket.create_connection(("${PUBLIC}", ${ECHO})) for _ in "ab"]`;
  const closeAll = "for s in held: s.shutdown(socket.SHUT_WR); s.recv(1)";
  assert.equal(
    await python(limited, `${tryConnect}${two}\nprint(attempt("${PUBLIC}", ${ECHO}))\n${closeAll}`),
    "ECONNREFUSED",
  );
  assert.equal(
    await python(limited, `${tryConnect}print([attempt("${PUBLIC}", ${ECHO}) for _ in "ab"])`),
    "['open', 'ECONNREFUSED']",
  );
  const rules = (await eventsOf(limited)).filter(({ action }) => action === "deny").map(({ rule }) => rule);
  assert.deepEqual(rules, ["maxConnections: 2", "rateLimiter: egress ops"]);
});

test("a sandbox past its bandwidth has its datagrams dropped and its streams held", async () => {
  const rate = (n) => n.rateLimiter((r) => r.egress((egress) => egress.bandwidth(1000, 86_400_000)));
  const sizes = [];
  const port = await udpServer(PUBLIC, 0, (message, reply) => sizes.push(message.length) && reply(message));
  await using limited = await (await debian()).network((n) => rate(n.policy(NetworkPolicy.publicOnly()))).create();
  const source = `
u = socket.socket(type=socket.SOCK_DGRAM); u.connect(("${PUBLIC}", ${port}))
for size in 600, 600, 100: u.send(bytes(size))
while len(u.recv(999)) != 100: pass
s = socket.create_connection(("${PUBLIC}", ${ECHO})); s.send(bytes(200)); print(len(s.recv(999))); s.settimeout(1); s.send(bytes(200))
try: s.recv(999)
except TimeoutError: print("held")`;
  assert.equal(await python(limited, source), "200\nheld");
  assert.deepEqual(sizes, [600, 100]);
});

test("the CLI publishes ports and sets the policy of a detached sandbox", async () => {
  const flags = ["-p", "0:80", "--net-allow", `${PUBLIC},10.9.8.0/24`, "--net-block-cidr", PRIVATE];
  await cloche("create", "busybox:test", "--name", "web", "--pull", "never", ...flags);
  await cloche("exec", "web", "sh", "-c", "echo served > /tmp/index.html; httpd -h /tmp");
  const [{ hostPort }] = JSON.parse(await cloche("port", "web", "--json"));
  assert.equal(
    await (await fetch(`http://127.0.0.1:${hostPort}/`, { headers: { connection: "close" } })).text(),
    "served\n",
  );
  const script = `for host in ${PUBLIC} 10.9.8.1 ${PRIVATE} 93.184.216.99; do nc $host ${GREETER} 2>/dev/null || printf refused; done`;
  assert.equal((await cli(["exec", "web", "sh", "-c", script])).stdout, "hellohellorefusedrefused");
});
