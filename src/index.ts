/** The public surface. Whatever is exported here stays in every later release. */
export * from "./bake/index.ts";
export type { Configure } from "./config/configure.ts";
export type { PublishedPort } from "./config/network.ts";
export type { Size } from "./config/parse.ts";
export type { PeerLimits } from "./config/peers.ts";
export type { RlimitResource } from "./config/rlimits.ts";
export type { EngineChoice, LogLevel, SandboxConfig, SandboxConfigInput } from "./config/sandbox.ts";
export type { DiskFormat, Source } from "./config/storage.ts";
export {
  AbortedError,
  BootError,
  BrokenPipeError,
  ChangeConflictError,
  ClocheError,
  CommandNotFoundError,
  DiskError,
  DiskInUseError,
  ExecFailedError,
  HardwareIsolationError,
  HostIoError,
  ImageCorruptError,
  ImageInUseError,
  ImageNotFoundError,
  IndexError,
  InvalidConfigError,
  LimitExceededError,
  NewerFormatError,
  PortError,
  ProtocolError,
  RegistryAuthError,
  RegistryError,
  RuntimeError,
  SandboxAlreadyExistsError,
  SandboxFsError,
  SandboxNotFoundError,
  SandboxNotRunningError,
  SandboxStillRunningError,
  SourceError,
  UnsupportedError,
  VolumeAlreadyExistsError,
  VolumeInUseError,
  VolumeNotFoundError,
} from "./errors.ts";
export type { ExecEvent, ExecHandle } from "./exec/handle.ts";
export type { AttachOptionsBuilder, ExecOptionsBuilder } from "./exec/options.ts";
export { ExecOutput, ExecOutputLimitError, ExecTimeoutError, type ExitStatus } from "./exec/output.ts";
export type { ExecSink } from "./exec/sink.ts";
export { EditError, type EditFault, type EditResult, type TextEdit } from "./files/edit/types.ts";
export type { FsEntry, FsReadStream, FsWriteSink, SandboxFs } from "./files/fs.ts";
export type { FsEntryKind, FsMetadata } from "./files/ops.ts";
export type { GlobOptions, GrepMatch, GrepOptions, SearchOptions } from "./files/search/types.ts";
export {
  type Architecture,
  Image,
  type ImageDetail,
  type ImageHandle,
  type ImageLoadOptions,
  type ImagePruneReport,
  type ImagePullOptions,
  type ImageSaveOptions,
  type PullPolicy,
  type PullProgress,
  type RegistryAuth,
  type RegistryBuilder,
  type RegistryOptions,
} from "./image/index.ts";
export * from "./mounts/index.ts";
export * from "./network/index.ts";
export * from "./peers/public.ts";
export * from "./plugins/index.ts";
export * from "./project/index.ts";
export type { SandboxBuilder } from "./sandbox/builder.ts";
export type { ImageBuilder } from "./sandbox/builders/image.ts";
export type { MountBuilder } from "./sandbox/builders/mount.ts";
export type { PatchBuilder, PatchOptions } from "./sandbox/builders/patch.ts";
export type { StopResult } from "./sandbox/controls.ts";
export { SandboxHandle } from "./sandbox/handle.ts";
export type { HistoryEntry } from "./sandbox/history.ts";
export type { SandboxKv } from "./sandbox/kv.ts";
export type { SandboxListBuilder } from "./sandbox/list.ts";
export type { LogEntry, LogOptions, LogStreamOptions } from "./sandbox/logs.ts";
export { PoolClosedError, type PoolOptions, type SandboxPool } from "./sandbox/pool.ts";
export type { PullProgressCreate } from "./sandbox/pull-progress.ts";
export { Sandbox, type SandboxPage } from "./sandbox/sandbox.ts";
export * from "./snapshot/index.ts";
export type { LogSource } from "./store/log.ts";
export type { SandboxStatus, StopReason } from "./store/sandboxes.ts";
export type { SandboxMetrics } from "./supervisor/metrics.ts";
export { UpstreamError } from "./tools/host/errors.ts";
export type { HostTool, HostToolOptions, HostTools } from "./tools/host/types.ts";
export type { EngineName, Isolation } from "./vmm/engine.ts";
export { ensureRuntime, type Runtime, type RuntimeOptions } from "./vmm/runtime.ts";
export * from "./volume/index.ts";
