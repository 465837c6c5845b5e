export {
  SnapshotAlreadyExistsError,
  SnapshotIntegrityError,
  SnapshotInUseError,
  SnapshotNotFoundError,
} from "../errors.ts";
export type { SnapshotBuilder } from "./builder.ts";
export type * from "./options.ts";
export { Snapshot, type SnapshotRef, type SnapshotSource } from "./snapshot.ts";
