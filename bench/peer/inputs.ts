/** The files that both products are given, made outside the rig. */
import { execFileSync } from "node:child_process";
import { existsSync, renameSync, writeFileSync } from "node:fs";
import { basename, join } from "node:path";
import { busyboxLayout, debianLayout } from "../../test/support/images.ts";
import { tar } from "../../test/support/tar.ts";

export interface Settings {
  /** OCI archives. */
  readonly busybox: string;
  readonly debian: string;
  /** Tars of 5,000 small files, and of 250. */
  readonly files: string;
  readonly fewFiles: string;
  readonly isNested: boolean;
  readonly sections: readonly string[];
}

export async function stageInputs(
  folder: string,
): Promise<Pick<Settings, "busybox" | "debian" | "files" | "fewFiles">> {
  const archive = (layout: string) => {
    const path = join(folder, `${basename(layout)}.tar`);
    if (existsSync(path)) return path;
    execFileSync("tar", ["-cf", `${path}.partial`, "-C", layout, "oci-layout", "index.json", "blobs"]);
    renameSync(`${path}.partial`, path);
    return path;
  };
  const [files, fewFiles] = [join(folder, "files.tar"), join(folder, "few-files.tar")];
  const entries = Array.from({ length: 5000 }, (_, index) => ({
    path: `${index % 50}/${index}.txt`,
    content: `${index}\n`.repeat(200),
  }));
  writeFileSync(files, tar(entries));
  writeFileSync(fewFiles, tar(entries.slice(0, 250)));
  return { busybox: archive(await busyboxLayout()), debian: archive(await debianLayout()), files, fewFiles };
}
