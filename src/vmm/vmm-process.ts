/** Spawns a VMM process in its jail, and watches it end. */
import { type ChildProcess, type StdioOptions, spawn } from "node:child_process";
import { once } from "node:events";
import { accessSync, constants } from "node:fs";
import { isAbsolute } from "node:path";
import type { Readable } from "node:stream";
import { InvalidConfigError, LimitExceededError, messageOf, RuntimeError } from "../errors.ts";
import type { Vm, VmDisk, VmSpec } from "./engine.ts";
import { type JailLayer, probeJail } from "./jail/layers.ts";
import { launcherCommand } from "./jail/linux.ts";
import { type EngineNeeds, type JailPolicy, policyOf } from "./jail/policy.ts";
import { recordLayers } from "./jail/record.ts";
import { seatbeltCommand } from "./jail/seatbelt.ts";
import type { EnginePlan } from "./plan.ts";

export interface VmmProcess {
  readonly child: ChildProcess;
  readonly vm: Omit<Vm, "channel">;
}

/** Every disk of the VM, from `/dev/vda`. */
export function disksOf(plan: EnginePlan, spec: VmSpec): VmDisk[] {
  if (spec.disks.length > plan.maxDisks) {
    throw new LimitExceededError(
      `The sandbox needs ${spec.disks.length} disks, and the ${plan.engine} engine has room for ${plan.maxDisks}. ` +
        "Mount folders in place of some disks.",
    );
  }
  const relative = spec.disks.find((disk) => !isAbsolute(disk.path));
  if (relative) throw new InvalidConfigError(`The path of a disk must be absolute, not "${relative.path}".`);
  return [{ path: plan.bootDisk, format: "raw", readonly: true }, ...spec.disks];
}

export interface VmmCommand {
  readonly needs: EngineNeeds;
  readonly args: readonly string[];
  /** They are numbered from 3, and the spec's `heldFds` follow them. */
  readonly fds?: readonly ("pipe" | number)[];
}

export async function spawnVmm(
  plan: EnginePlan,
  spec: VmSpec,
  { needs, args, fds = [] }: VmmCommand,
): Promise<VmmProcess> {
  const layers = plan.jail ?? (await probeJail()).layers;
  const stdio: StdioOptions = ["ignore", "pipe", "pipe", ...fds, ...spec.heldFds];
  const jail = jailCommand(policyOf(needs, spec, disksOf(plan, spec)), layers, stdio.length);
  const [program, ...rest] = [...jail, needs.program, ...args] as [string, ...string[]];
  recordLayers(spec.runFolder, spec.folders?.length ? [...layers, "mount-namespace"] : layers);
  // The program may need the first to start at all. The rest of the environment may hold secrets.
  // Node does not start if it finds OpenSSL's settings and may not read them.
  const env = { LD_LIBRARY_PATH: process.env.LD_LIBRARY_PATH, OPENSSL_CONF: "/dev/null" };
  let child: ChildProcess;
  try {
    accessSync(needs.program, constants.X_OK);
    child = spawn(program, rest, { cwd: "/", env, stdio });
    await once(child, "spawn");
  } catch (error) {
    throw new RuntimeError(`Could not start ${needs.program}: ${messageOf(error)}. Run "cloche doctor" for the fix.`, {
      cause: error,
    });
  }
  const console = child.stdout as Readable;
  const diagnostics = child.stderr as Readable;
  // The child's own "close" event would also wait for the channel, which its reader may have paused.
  const exited = Promise.all([emitted(child, "exit"), emitted(console, "close"), emitted(diagnostics, "close")]).then(
    () => ({ code: child.exitCode, signal: child.signalCode }),
  );
  const signal = (name: NodeJS.Signals) => void child.kill(name);
  return { child, vm: { pid: child.pid as number, console, diagnostics, exited, signal } };
}

/** Either jail becomes the program that follows it, so the VMM has the pid that was spawned. */
function jailCommand(policy: JailPolicy, layers: readonly JailLayer[], descriptors: number): string[] {
  if (layers.includes("seatbelt")) return seatbeltCommand(policy);
  return layers.includes("no-new-privileges") ? launcherCommand(policy, layers, descriptors) : [];
}

/** Unlike `events.once`, it outlasts an "error" event. */
function emitted(emitter: NodeJS.EventEmitter, event: string): Promise<void> {
  return new Promise((resolve) => emitter.on("error", () => {}).once(event, () => resolve()));
}
