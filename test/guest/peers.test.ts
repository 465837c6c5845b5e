import "../support/isolated.ts";
import assert from "node:assert/strict";
import { before, test } from "node:test";
import { NetworkPolicy, Sandbox } from "../../src/index.ts";
import { busybox, sh } from "../support/guest.ts";
import { PUBLIC } from "../support/isolated.ts";
import { isGone, program, until } from "../support/processes.ts";
import { scratch } from "../support/scratch.ts";
import { webServers } from "../support/servers.ts";

const HOSTS = { "a.cloche.test": PUBLIC, "b.cloche.test": PUBLIC, "c.cloche.test": PUBLIC };
const peersOf = async (name) => (await Sandbox.listWith((list) => list.label("cloche.peer.parent", name))).sandboxes;
let parent;
let stranger;

async function refusal(sandbox, args) {
  const output = await sandbox.shell(`cloche-peer ${args}`);
  return `${output.code} ${output.stderr().trim()}`;
}

const reached = (name) =>
  sh(
    parent,
    `cloche-peer exec ${name} sh -c 'for h in a b c; do wget -qO- $h.cloche.test >/dev/null && echo $h; done; true'`,
  );

before(async () => {
  process.env.HOST_ONLY = "the host's";
  await webServers();
  const builders = [
    (await busybox("parent"))
      .env("PARENT_ONLY", "1")
      .secretEnv("TOKEN", "hidden", "a.cloche.test")
      .volume("/shared", (m) => m.bind(scratch()))
      .network((n) => n.allow(["a.cloche.test", "b.cloche.test"]).dns((dns) => dns.hosts(HOSTS)))
      .allowPeers({ max: 2, images: ["busybox:test", "absent:*"], memory: 128 }),
    (await busybox("stranger")).disableNetwork().allowPeers({ memory: 128 }),
  ];
  [parent, stranger] = await Promise.all(builders.map((builder) => builder.memory(128).create()));
});

test("a guest starts a peer, runs commands in it and moves files", async () => {
  assert.equal(await sh(parent, "cloche-peer start --name one -e GIVEN=a=b -w /work"), "one");
  assert.equal(await sh(parent, "cloche-peer ls"), "one\tbusybox:test");
  const output = await parent.shell(
    `echo in | cloche-peer exec -i one sh -c 'cat; hostname; echo $GIVEN $PWD >&2; exit 7'`,
  );
  assert.deepEqual([output.code, output.stdout(), output.stderr()], [7, "in\none\n", "a=b /work\n"]);
  await sh(parent, "cloche-peer write one copy </bin/busybox && cloche-peer read one /work/copy | cmp - /bin/busybox");
  assert.match(await refusal(parent, "exec one -- nonesuch"), /^127 .*command not found/);
  assert.match(await refusal(parent, "exec one -w /nowhere -- true"), /^125 .*\/nowhere/);
  assert.match(await refusal(parent, "exec one --timeout 100ms -- sleep 600"), /^124 .*timed out/);
  assert.match(await refusal(parent, "read one /absent"), /^125 .*no such file/);
});

test("a peer inherits no variable, secret, mount or file, and has no peers of its own", async () => {
  await sh(parent, "touch /mark");
  const seen = await sh(parent, "cloche-peer exec one sh -c 'env; cat /proc/mounts; ls / /dev/.cloche; true'");
  assert.doesNotMatch(seen, /PARENT_ONLY|HOST_ONLY|TOKEN|shared|mark|socket/);
  assert.match(seen, /GIVEN=a=b/);
  const [{ secrets, mounts, peers, memory }] = (await peersOf("parent")).map((handle) => handle.config());
  assert.deepEqual([secrets, mounts, peers, memory], [[], [], undefined, 128]);
});

test("what is past the limits, or names something of the host's, is refused", async () => {
  for (const [args, message] of [
    ["start -m 1G", /may have 128 MiB of memory, not 1024/],
    ["start -c 2", /may have 1 CPUs/],
    ["start --root-disk 5G", /4096 MiB of disk/],
    ["start debian:test", /cannot start from "debian:test". Allowed: busybox:test, absent:\*/],
    ["start /", /cannot start from "\/"/],
    ["start absent:1", /does not have the image absent:1/],
    ["start -e HOST_ONLY", /NAME=value/],
    ["start -v /:/host", /Unknown option '-v'/],
    ["start --name one", /runs already/],
    ["stop parent", /no running peer "parent"/],
    ["frobnicate", /no verb/],
  ]) {
    assert.match(await refusal(parent, args), new RegExp(`^125 cloche-peer: .*${message.source}`));
  }
  for (const params of [
    { mounts: [{ kind: "bind", path: scratch(), guestPath: "/host" }] },
    { secrets: [{ env: "A", fromEnv: "HOST_ONLY", hosts: ["a.cloche.test"] }] },
    { image: { kind: "bind", path: scratch() } },
    { network: { policy: NetworkPolicy.allowAll() } },
  ]) {
    const request = JSON.stringify({ method: "create", params });
    const output = await parent.execWith("cloche-peer", (options) => options.arg("api").stdinBytes(request));
    assert.equal(JSON.parse(output.stdout()).error.code, "INVALID_CONFIG");
  }
  assert.equal((await peersOf("parent")).length, 1);
});

test("starts that race keep to the maximum", async () => {
  const start = () => parent.shell("cloche-peer start --net-allow b.cloche.test,c.cloche.test");
  const outputs = await Promise.all([start(), start(), start()]);
  assert.deepEqual(outputs.map(({ code }) => code).sort(), [0, 125, 125]);
  assert.match(outputs.find(({ code }) => code).stderr(), /may have 2 peers at once/);
});

test("a peer's network is its parent's or less, also after the parent's policy changes", async () => {
  const narrow = JSON.parse(await sh(parent, "cloche-peer ls --json"))[1].name;
  assert.deepEqual([await reached("one"), await reached(narrow)], ["a\nb", "b"]);
  await parent.updateNetworkPolicy(NetworkPolicy.none());
  assert.deepEqual([await reached("one"), await reached(narrow)], ["", ""]);
  await sh(parent, `cloche-peer stop ${narrow}`);
  assert.equal((await peersOf("parent")).length, 1);
});

test("another sandbox sees none of them, and one without a network has peers without one", async () => {
  const [{ id }] = JSON.parse(await sh(parent, "cloche-peer ls --json"));
  const [{ name: onHost }] = await peersOf("parent");
  assert.equal(await sh(stranger, "cloche-peer ls"), "");
  for (const name of ["one", onHost]) assert.match(await refusal(stranger, `exec ${name} true`), /no running peer/);
  assert.equal(await refusal(stranger, `connect ${id}`), "1 ");
  assert.match(await refusal(stranger, "start --net-allow a.cloche.test"), /no network that it can share/);
  assert.doesNotMatch(await sh(stranger, "cloche-peer run busybox:test --name one -- cat /proc/net/dev"), /eth0/);
  assert.deepEqual(await peersOf("stranger"), []);
});

test("bytes that are no protocol end only that connection", async () => {
  const [{ id }] = JSON.parse(await sh(parent, "cloche-peer ls --json"));
  await sh(parent, `cloche-peer connect ${id} </bin/busybox`);
  assert.match(await sh(parent, "cloche-peer api </bin/busybox"), /LIMIT_EXCEEDED/);
  assert.equal(await sh(parent, "cloche-peer exec one echo alive"), "alive");
});

test("peers are gone once their parent has stopped", async () => {
  const [{ pids }] = await peersOf("parent");
  await parent.stop();
  assert.deepEqual(await peersOf("parent"), []);
  assert.ok(isGone(pids.vmm));
});

test("a detached parent starts peers after its creator is gone, and they end even if its supervisor is killed", async () => {
  const { exited } = program(`
    await Sandbox.builder("alone").image("busybox:test").pullPolicy("never").disableNetwork().memory(128)
      .allowPeers({ memory: 128 }).createDetached();`);
  assert.deepEqual(await exited, [0, null]);
  const handle = await Sandbox.get("alone");
  await sh(await handle.connect(), "cloche-peer start");
  const [{ pids }] = await peersOf("alone");
  process.kill(handle.pids.supervisor, "SIGKILL");
  await until(() => isGone(pids.vmm) && isGone(pids.supervisor));
  assert.deepEqual(await peersOf("alone"), []);
});
