/** Unpacks a host tarball into a folder. Files, folders and links are kept; devices and pipes are left out. */
import { createReadStream } from "node:fs";
import { posix } from "node:path";
import { Readable } from "node:stream";
import { extract, type Header } from "tar-stream";
import { ClocheError, ImageCorruptError, LimitExceededError, messageOf, SourceError } from "../errors.ts";
import { withDecompressed } from "../image/layers/compression.ts";
import { printable } from "../printable.ts";
import { childPath, type FileOps, statIfPresent, writeWhole } from "./ops.ts";

const SUBJECT = "The source tarball";
/** Of headers, padding and whatever follows the end, between one entry's content and the next. */
const MAX_SLACK_BYTES = 64 * 1024 * 1024;

const isFile = (type: Header["type"]) => type === "file" || type === "contiguous-file";

/** `strip` drops leading folders from each name. */
export async function unpack(files: FileOps, tarball: string, folder: string, strip: number): Promise<void> {
  const madeFolders = new Set([folder]);
  const place = (name: string) => {
    const parts = name.split("/").filter((part) => part && part !== ".");
    if (parts.includes(".."))
      throw new SourceError(`${SUBJECT} holds "${printable(name)}", which leads out of its folder.`);
    return parts.length > strip ? childPath(folder, parts.slice(strip).join("/")) : undefined;
  };

  async function add(header: Header, content: AsyncIterable<Uint8Array>): Promise<void> {
    const path = place(header.name);
    if (!path) return;
    const parent = header.type === "directory" ? path : posix.dirname(path);
    if (!madeFolders.has(parent)) await files.mkdir(parent);
    madeFolders.add(parent);
    const mode = (header.mode ?? 0o644) & 0o777;
    if (header.type === "directory") return files.chmod(path, mode | 0o700);
    if (isFile(header.type)) {
      return writeWhole(files, path, content, { mode, modified: header.mtime });
    }
    const target = header.type === "link" ? place(header.linkname ?? "") : header.type === "symlink" && header.linkname;
    if (!target || target === path) return;
    if (await statIfPresent(files, path, false)) await files.remove(path, false);
    await files.link(target, path, header.type === "link" ? "hard" : "symbolic");
  }

  let [fed, allowance] = [0, MAX_SLACK_BYTES];
  async function* bounded(plain: AsyncIterable<Buffer>) {
    for await (const chunk of plain) {
      fed += chunk.length;
      if (fed > allowance) throw new LimitExceededError(`${SUBJECT} holds more than 64 MiB that is part of no file.`);
      yield chunk;
    }
  }

  const source = (async function* () {
    yield* createReadStream(tarball);
  })();
  try {
    await withDecompressed(source, SUBJECT, async (plain) => {
      const entries = extract();
      Readable.from(bounded(plain))
        .on("error", (error) => entries.destroy(error))
        .pipe(entries);
      for await (const entry of entries) {
        const { type, size } = entry.header;
        allowance = fed + (isFile(type) ? size || 0 : 0) + MAX_SLACK_BYTES;
        await add(entry.header, entry as AsyncIterable<Uint8Array>);
        entry.resume();
      }
    });
  } catch (error) {
    if (error instanceof ImageCorruptError) throw new SourceError(error.message, { cause: error });
    if (error instanceof ClocheError) throw error;
    throw new SourceError(`${SUBJECT} could not be read: ${messageOf(error)}`, { cause: error });
  }
}
