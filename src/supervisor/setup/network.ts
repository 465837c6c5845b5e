/** Brings up the guest's network, and has it trust this run's authority. */
import { posix } from "node:path";
import { ask } from "../../channel/request.ts";
import { Service } from "../../channel/services.ts";
import { SandboxFsError } from "../../errors.ts";
import { type FileOps, statIfPresent, writeWhole } from "../../files/ops.ts";
import { GUEST_IPV4 } from "../../network/address-book.ts";
import type { Journal } from "../journal.ts";
import type { SetUp } from "./context.ts";
import { readSmall } from "./small-files.ts";

const RESOLV_CONF = "/etc/resolv.conf";
const AUTHORITY_FILE = "/.cloche/ca.pem";
const MARKS = ["# Cloche sandbox authority", "# End of the Cloche sandbox authority"] as const;

/** Debian's and Alpine's, Fedora's, and SUSE's. */
const BUNDLES = [
  "/etc/ssl/certs/ca-certificates.crt",
  "/etc/pki/tls/certs/ca-bundle.crt",
  "/etc/ssl/ca-bundle.pem",
] as const;
/** From these the bundles are made again, when a package of certificates is installed. */
const ANCHORS = ["/usr/local/share/ca-certificates/cloche.crt", "/etc/pki/ca-trust/source/anchors/cloche.crt"] as const;
/** For programs that carry a bundle of their own. */
const BUNDLE_VARIABLES = [
  "SSL_CERT_FILE",
  "REQUESTS_CA_BUNDLE",
  "CURL_CA_BUNDLE",
  "GIT_SSL_CAINFO",
  "PIP_CERT",
  "AWS_CA_BUNDLE",
];

export async function raiseNetwork(
  { agent, files, journal }: Pick<SetUp, "agent" | "files" | "journal">,
  addresses: readonly string[],
): Promise<void> {
  await Promise.all([
    ask(agent, Service.network, { addresses }),
    tolerating(journal, async () => {
      // The host answers for every nameserver but one on the guest's own loopback.
      if (/^nameserver\s+(?!127\.|0\.)\d+\./m.test((await readSmall(files, RESOLV_CONF)) ?? "")) return;
      if ((await statIfPresent(files, RESOLV_CONF, false))?.kind === "symlink") await files.remove(RESOLV_CONF, false);
      await writeWhole(files, RESOLV_CONF, `nameserver ${GUEST_IPV4.gateway}\noptions edns0\n`);
    }),
  ]);
}

/** Returns the variables that commands need to find it. */
export async function installAuthority(files: FileOps, pem: string, journal: Journal): Promise<Record<string, string>> {
  const put = async (path: string, content: string) => {
    await files.mkdir(posix.dirname(path));
    await writeWhole(files, path, content, { mode: 0o644 });
  };
  let bundle: string = BUNDLES[0];
  await tolerating(journal, async () => {
    await put(AUTHORITY_FILE, pem);
    const contents = await Promise.all(BUNDLES.map((path) => readSmall(files, path)));
    const found = contents.findIndex((content) => content !== undefined);
    bundle = BUNDLES[found] ?? bundle;
    // The variables displace every program's own bundle, so an image that has none gets Node's.
    const roots = contents[found] ?? (await import("node:tls")).rootCertificates.join("\n");
    await put(bundle, withAuthority(roots, pem));
    await put((await statIfPresent(files, posix.dirname(ANCHORS[1]), true)) ? ANCHORS[1] : ANCHORS[0], pem);
  });
  return { ...Object.fromEntries(BUNDLE_VARIABLES.map((name) => [name, bundle])), NODE_EXTRA_CA_CERTS: AUTHORITY_FILE };
}

/** An earlier run's authority goes. */
function withAuthority(bundle: string, pem: string): string {
  const [start, end] = MARKS.map((mark) => bundle.indexOf(mark)) as [number, number];
  const others = start >= 0 && end > start ? bundle.slice(0, start) + bundle.slice(end + MARKS[1].length + 1) : bundle;
  return `${others.trimEnd()}\n${MARKS[0]}\n${pem}${MARKS[1]}\n`;
}

/** Whatever the guest has done to its own files, the sandbox must start. */
async function tolerating(journal: Journal, work: () => Promise<void>): Promise<void> {
  await work().catch((error) => {
    if (!(error instanceof SandboxFsError)) throw error;
    journal.say("warn", error.message);
  });
}
