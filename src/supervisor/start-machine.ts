/**
 * Gets a guest as far as its agent, by the fastest way that works: from the template of its image, from the template
 * of its shape, or by a boot.
 */
import { randomBytes } from "node:crypto";
import type { Mux } from "../channel/mux.ts";
import { ask, type Opener } from "../channel/request.ts";
import { Service } from "../channel/services.ts";
import { BootError, messageOf } from "../errors.ts";
import { within } from "../time.ts";
import type { SavedVm, VmDisk, VmSpec } from "../vmm/engine.ts";
import { engineFor } from "../vmm/launch.ts";
import type { QemuPlan } from "../vmm/plan.ts";
import { slotsOf } from "../vmm/qemu/arguments.ts";
import { Template, type TemplateFiles } from "../vmm/qemu/templates.ts";
import type { BootPlan } from "./boot-plan.ts";
import type { Journal } from "./journal.ts";
import { Machine } from "./machine.ts";
import { restoreDiskState, saveDiskState } from "./priming/disk-state.ts";

const SEED_BYTES = 32;
const RESTORE_PATIENCE_MS = 30_000;
/** The image, and the sandbox's own disk. */
const ROOT_DISKS = 2;

export interface MachineContext {
  readonly plan: BootPlan;
  readonly journal: Journal;
  /** Called for each VMM process, so that recovery can find it. */
  onSpawn(pid: number): void;
  onChannel?(agent: Mux): void;
}

export interface StartedMachine {
  readonly machine: Machine;
  /** It continues from the template of its image. */
  readonly isPrimed: boolean;
}

/** One way to start, from a template. */
interface Shortcut {
  readonly template: Template;
  readonly label: string;
  make(target: TemplateFiles): Promise<void>;
  restore(): Promise<StartedMachine>;
}

/** Gives a restored guest its own randomness, and what else sets it apart from its siblings. */
export async function wakeGuest(agent: Opener, own: { name?: string; argv?: string[] }): Promise<true> {
  await ask(agent, Service.wake, { entries: [randomBytes(SEED_BYTES)], ...own });
  return true;
}

export function startMachine(spec: VmSpec, context: MachineContext): Promise<StartedMachine> {
  const { engine, priming } = context.plan;
  const cold = async () => ({ machine: await launch(spec, context), isPrimed: false });
  if (engine.engine !== "qemu" || !engine.templates || spec.saved) return cold();
  const ofShape = shapeShortcut(engine, new Template(engine, engine.templates, spec), spec, context);
  const fromShape = () => take(ofShape, cold, context);
  const template = priming && new Template(engine, priming, spec);
  if (!template || (!template.isReady && (template.wouldCrowd || ofShape.template.isGivenUp))) return fromShape();
  return take(imageShortcut(engine, template, ofShape, spec, context), fromShape, context);
}

async function take(shortcut: Shortcut, otherwise: () => Promise<StartedMachine>, { journal }: MachineContext) {
  const { template, label } = shortcut;
  const isFresh = !template.isReady;
  if (isFresh && template.isGivenUp) return otherwise();
  try {
    if (isFresh) await template.make(shortcut.make);
    const started = await shortcut.restore();
    template.markUsed();
    journal.say("debug", `Restored from ${label}.`);
    return started;
  } catch (error) {
    journal.say("warn", `Doing without ${label}: ${messageOf(error)}`);
    const started = await otherwise();
    // If this fails as well, the fault was not the template's.
    void Promise.allSettled([started.machine.agent.then(() => template.discard({ giveUp: isFresh }))]);
    return started;
  }
}

function shapeShortcut(engine: QemuPlan, template: Template, spec: VmSpec, context: MachineContext): Shortcut {
  return {
    template,
    label: "the template of its shape",
    async make(target) {
      await save(await launch({ ...spec, disks: [], heldFds: [], ramFile: target.ram }, context), target);
    },
    async restore() {
      const argv = slotsOf(engine, spec.disks.length);
      return { machine: await restore({ ...spec, saved: template.saved }, { argv }, context), isPrimed: false };
    },
  };
}

/** The template is made on this sandbox's own root disk. Wherever that stops, the disk is fit for any other way to start. */
function imageShortcut(
  engine: QemuPlan,
  template: Template,
  base: Shortcut,
  spec: VmSpec,
  context: MachineContext,
): Shortcut {
  const disks = spec.disks.slice(0, ROOT_DISKS);
  const rootDisk = (disks.at(-1) as VmDisk).path;
  return {
    template,
    label: "the template of its image",
    async make(target) {
      const { copyMemory, primeGuest } = await import("./priming/prime.ts");
      if (!base.template.isReady) await base.template.make(base.make);
      await copyMemory(base.template.saved.ram, target.ram);
      const draft = { ...spec, disks, saved: { ...base.template.saved, ram: target.ram }, ramFile: target.ram };
      const machine = await restore(draft, { argv: slotsOf(engine, ROOT_DISKS) }, context);
      base.template.markUsed();
      await save(machine, target, (agent) => primeGuest(agent, context.plan, context.journal));
      await saveDiskState(rootDisk, target.disk);
    },
    async restore() {
      const synced = restoreDiskState(template.saved.disk, rootDisk);
      const own = { name: context.plan.defaults.hostname, argv: slotsOf(engine, spec.disks.length).slice(ROOT_DISKS) };
      const machine = await restore({ ...spec, saved: template.saved }, own, context);
      await orEnd(machine, synced);
      return { machine, isPrimed: true };
    },
  };
}

async function launch(spec: VmSpec, { plan, journal, onSpawn, onChannel }: MachineContext): Promise<Machine> {
  const machine = new Machine(await engineFor(plan.engine).launch(spec), journal.log, onChannel);
  await orEnd(machine, async () => onSpawn(machine.vm.pid));
  return machine;
}

async function restore(spec: VmSpec, own: Parameters<typeof wakeGuest>[1], context: MachineContext): Promise<Machine> {
  const machine = await launch(spec, context);
  await orEnd(machine, () => promptly(machine.agent.then((agent) => wakeGuest(agent, own)))).catch((error) => {
    throw new BootError(`${messageOf(error)}${machine.lastWords()}`, { cause: error });
  });
  return machine;
}

/** Ends the machine. */
async function save(machine: Machine, target: SavedVm, prepare = async (_agent: Mux) => {}): Promise<void> {
  try {
    const agent = await machine.agent;
    await promptly(prepare(agent));
    await ask(agent, Service.doze, { time: RESTORE_PATIENCE_MS });
    await machine.vm.save?.(target);
  } finally {
    await machine.end();
  }
}

async function promptly(work: Promise<unknown>): Promise<void> {
  const isDone = work.then(() => true);
  if (!(await within(RESTORE_PATIENCE_MS, isDone))) throw new BootError("The guest did not answer.");
}

async function orEnd(machine: Machine, work: () => Promise<unknown>): Promise<void> {
  try {
    await work();
  } catch (error) {
    await machine.end();
    throw error;
  }
}
