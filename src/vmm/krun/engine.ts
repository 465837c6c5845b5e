/** The `krun` engine: libkrun in a process of its own. The agent's vsock ends in a unix socket. */
import { once } from "node:events";
import { accessSync, constants, rmSync } from "node:fs";
import { createServer } from "node:net";
import { join } from "node:path";
import type { Duplex } from "node:stream";
import { asHostIoError } from "../../errors.ts";
import type { Engine, VmDisk } from "../engine.ts";
import type { KrunPlan } from "../plan.ts";
import { spawnVmm } from "../vmm-process.ts";
import { krunCalls } from "./calls.ts";
import { hostOf } from "./host.ts";
import { splitLog } from "./log.ts";
import { padDisks } from "./padding.ts";

export function krunEngine(plan: KrunPlan): Engine {
  return {
    async launch(spec) {
      const socket = join(spec.runFolder, "agent.sock");
      const { program, args, reads } = hostOf(plan, krunCalls(plan, spec, socket));
      const writes = process.platform === "linux" ? ["/dev/kvm"] : [];
      spec.disks.forEach(checkAccess);
      const unpad = padDisks(spec.disks);
      const server = createServer();
      const release = () => {
        server.close();
        unpad();
      };
      server.maxConnections = 1;
      // The first to connect is the jail on the agent's behalf, or the agent. The socket then goes, so nothing else can.
      const channel = new Promise<Duplex>((resolve) => {
        server.once("connection", (connection) => {
          server.close();
          // A VMM that dies with bytes unread resets the socket. `exited` reports that death.
          resolve(connection.on("error", () => {}));
        });
      });
      try {
        rmSync(socket, { force: true });
        await once(server.listen(socket), "listening");
        const needs = { program, reads: [...reads, plan.kernel], writes, socket };
        const { vm } = await spawnVmm(plan, spec, { needs, args });
        vm.console.resume();
        const { console, diagnostics, ended } = splitLog(vm.diagnostics);
        const exited = vm.exited.finally(release).finally(() => ended);
        return { ...vm, console, diagnostics, exited, channel };
      } catch (error) {
        release();
        throw asHostIoError(error, `listen on ${socket}`);
      }
    },
  };
}

/** For a disk that does not open, not even libkrun's log gives the path or the reason. */
function checkAccess({ path, readonly }: VmDisk): void {
  try {
    accessSync(path, constants.R_OK | (readonly ? 0 : constants.W_OK));
  } catch (error) {
    throw asHostIoError(error, `open the disk ${path}`);
  }
}
