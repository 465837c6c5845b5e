/** Hosts libkrun where the native host does not run. Its arguments are the library, and the calls to make as JSON. */
import { writeSync } from "node:fs";
import { messageOf } from "../errors.ts";
import { callLibkrun } from "./krun/library.ts";

const [, , library = "", calls = ""] = process.argv;
try {
  callLibkrun(library, JSON.parse(calls));
} catch (error) {
  writeSync(2, `libkrun could not start the VM: ${messageOf(error)}\n`);
  process.exit(1);
}
