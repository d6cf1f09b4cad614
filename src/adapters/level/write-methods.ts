import type {
  AbstractBatchOperation,
  AbstractBatchOptions,
  AbstractChainedBatch,
  AbstractDelOptions,
  AbstractPutOptions,
} from 'abstract-level'

export interface WriteOptions {
  /** Makes this write survive a power cut. */
  sync?: boolean | undefined
}

export interface Put<KDefault, VDefault> {
  (key: KDefault, value: VDefault): Promise<void>
  <K = KDefault, V = VDefault>(key: K, value: V, options: AbstractPutOptions<K, V> & WriteOptions): Promise<void>
}

export interface Del<KDefault> {
  (key: KDefault): Promise<void>
  <K = KDefault>(key: K, options: AbstractDelOptions<K> & WriteOptions): Promise<void>
}

export interface Batch<Db, KDefault, VDefault> {
  (operations: Array<AbstractBatchOperation<Db, KDefault, VDefault>>): Promise<void>
  <K = KDefault, V = VDefault>(
    operations: Array<AbstractBatchOperation<Db, K, V>>,
    options: AbstractBatchOptions<K, V> & WriteOptions,
  ): Promise<void>
  (): AbstractChainedBatch<Db, KDefault, VDefault>
}
