/** Starts one run of a sandbox: readies its disks, spawns its supervisor, and hands that process the row. */

import { type ChildProcess, spawn } from "node:child_process";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { closeSync, existsSync, mkdirSync, openSync, readFileSync } from "node:fs";
import type { Socket } from "node:net";
import { join } from "node:path";
import { DEFERRED_AUTHORITIES } from "../config/pem.ts";
import type { SandboxConfig } from "../config/sandbox.ts";
import { asHostIoError, BootError, errnoOf, RuntimeError, SandboxNotRunningError } from "../errors.ts";
import type { StoredImage } from "../image/index.ts";
import { completed, readValues } from "../network/secrets/values.ts";
import { packageFile } from "../package-files.ts";
import { printable } from "../printable.ts";
import { homeFolder, homePath } from "../store/home.ts";
import { awaitExit, identify, ownIdentity } from "../store/processes.ts";
import { currentSandbox, releaseSandbox } from "../store/recovery.ts";
import { type SandboxRow, sandboxPath, updateSandbox } from "../store/sandboxes.ts";
import type { BootPlan, MountPlan } from "../supervisor/boot-plan.ts";
import { CREATOR_FD, type Greeting } from "../supervisor/protocol.ts";
import type { EnginePlan } from "../vmm/plan.ts";
import { fingerprintOf, runtimePath } from "../vmm/runtime/folder.ts";
import { Attachments } from "./attachments.ts";
import { type Callbacks, Connection } from "./connection.ts";
import { commandDefaults } from "./defaults.ts";
import { planDirectMounts } from "./direct.ts";
import { planMount, planRoot } from "./plan.ts";
import { planPriming } from "./priming.ts";

/** A socket's path may be 103 bytes long on macOS, and the longest name in a run folder needs the rest. */
const MAX_RUN_FOLDER_BYTES = 80;
const STDERR_NAME = "supervisor.stderr";
const EXIT_PATIENCE_MS = 30_000;

/** A connection to a sandbox that is up. */
export interface Run {
  readonly row: SandboxRow;
  readonly connection: Connection;
  readonly greeting: Greeting;
  /** The run ends when this connection does. */
  readonly owned: boolean;
}

export interface Ingredients {
  readonly engine: EnginePlan;
  readonly image: StoredImage | undefined;
  readonly detached: boolean;
  readonly callbacks?: Callbacks;
  readonly source?: BootPlan["source"];
  readonly resume?: BootPlan["resume"];
}

/** This process must hold `held`. Whatever happens, it no longer does afterwards. */
export async function launch(held: SandboxRow, ingredients: Ingredients): Promise<Run> {
  const { row, plan, child, identity } = await handOver(held, ingredients);
  const connection = new Connection(child.stdio[CREATOR_FD] as Socket, row.name, ingredients.callbacks);
  try {
    return { row, connection, greeting: await connection.call("boot", plan), owned: !plan.detached };
  } catch (error) {
    const failure = error instanceof SandboxNotRunningError ? supervisorDied(row, error) : error;
    connection.close();
    await awaitExit(identity, EXIT_PATIENCE_MS);
    await currentSandbox("id", row.id);
    throw failure;
  }
}

async function handOver(held: SandboxRow, { engine, image, detached, source, resume }: Ingredients) {
  const { id } = held;
  const config: SandboxConfig = JSON.parse(held.config);
  using attachments = new Attachments(engine.engine);
  let row = held;
  let child: ChildProcess | undefined;
  try {
    homeFolder("sandboxes", id);
    const secretValues = completed(readValues(id), config);
    const root = await planRoot(row, config, image, attachments);
    const mounts: MountPlan[] = [];
    for (const mount of config.mounts) mounts.push(await planMount(id, mount, attachments));
    const locks = attachments.locks.map(({ onDisk }, index) => ({ fd: CREATOR_FD + 1 + index, onDisk }));
    const defaults = commandDefaults(config, image?.config);
    const priming = image && root.upper?.isBlank ? planPriming(engine, config, image) : undefined;
    const served = { engine, disks: attachments.disks, mounts, defaults };
    const holdsOtherDisks = locks.filter(({ onDisk }) => onDisk).length > (root.upper ? 1 : 0);
    const plan: BootPlan = {
      ...served,
      ...(await planDirectMounts(served, config.mounts, holdsOtherDisks)),
      id,
      detached,
      root,
      secretValues,
      source,
      resume,
      priming,
      locks,
    };

    const runFolder = newRunFolder();
    // Recorded before it is made, so that recovery finds it.
    row = updateSandbox(id, ownIdentity(), { run_folder: runFolder }) ?? row;
    mkdirSync(runFolder, { mode: 0o700 });
    child = await spawnSupervisor(id, config, attachments);
    const identity = identify(child.pid as number);
    const handed = identity && updateSandbox(id, ownIdentity(), { holder: identity, status: "starting" });
    if (!identity || !handed) throw supervisorDied(row);
    return { row: handed, plan, child, identity };
  } catch (error) {
    child?.kill("SIGKILL");
    releaseSandbox(row);
    throw asHostIoError(error, `start sandbox "${row.name}"`);
  }
}

function newRunFolder(): string {
  const name = randomBytes(6).toString("hex");
  const fits = Buffer.byteLength(homePath("run", name)) <= MAX_RUN_FOLDER_BYTES;
  return fits ? join(homeFolder("run"), name) : `/tmp/cloche-${name}`;
}

async function spawnSupervisor(id: string, config: SandboxConfig, { locks }: Attachments): Promise<ChildProcess> {
  const program = packageFile("dist", "supervisor.cjs");
  if (!existsSync(program)) throw new RuntimeError(`${program} is missing. Reinstall Cloche, or run "npm run build".`);
  // The caller's loaders, inspector and test runner are not for this process.
  const { NODE_OPTIONS: _options, NODE_TEST_CONTEXT: _context, ...env } = process.env;
  // Node would take longer to read these than to start, and most supervisors never need them. Peers' pulls do.
  if (!config.peers)
    Object.assign(env, { NODE_EXTRA_CA_CERTS: undefined, [DEFERRED_AUTHORITIES]: env.NODE_EXTRA_CA_CERTS });
  const compiled = [
    runtimePath("compiled", process.versions.v8),
    fingerprintOf(packageFile("dist", "supervisor-main.cjs")),
  ];
  const stderr = openSync(sandboxPath(id, STDERR_NAME), "w", 0o600);
  try {
    const child = spawn(process.execPath, [program, ...compiled], {
      // A session of its own, so that neither Ctrl-C nor a closed terminal reaches it.
      detached: true,
      cwd: "/",
      // Name lookups share the pool with the mounts' file calls, and may take half of it.
      env: { ...env, UV_THREADPOOL_SIZE: "16", CLOCHE_HOME: homePath() },
      stdio: ["ignore", "ignore", stderr, "pipe", ...locks.map(({ lock }) => lock.fd)],
    });
    await once(child, "spawn");
    child.unref();
    return child;
  } finally {
    closeSync(stderr);
  }
}

/** Another process may remove the sandbox at any moment. */
function stderrOf(id: string): string {
  try {
    return readFileSync(sandboxPath(id, STDERR_NAME), "utf8");
  } catch (error) {
    if (errnoOf(error) === "ENOENT") return "";
    throw error;
  }
}

function supervisorDied(row: SandboxRow, cause?: Error): BootError {
  const words = stderrOf(row.id).trim().slice(-2000);
  const quote = words && `\n${printable(words)}`;
  return new BootError(`Sandbox "${row.name}" failed to boot: its supervisor ended.${quote}`, { cause });
}
