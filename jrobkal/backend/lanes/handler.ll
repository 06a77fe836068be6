; The function that XLA calls for every kernel, through its foreign function interface.
; It finds the kernel by its key, and shares the series among XLA's threads.
; The types are those of xla/ffi/api/c_api.h in version 0.3, as far as they are needed.

%Buffers = type { i64, ptr, i64, ptr, ptr }              ; .2 count, .4 buffers
%Attributes = type { i64, ptr, i64, ptr, ptr, ptr }      ; .5 values, in the order of their names
%Frame = type { i64, ptr, ptr, ptr, i32, %Buffers, %Buffers, %Attributes }
%Slot = type { i64, ptr, i64 }                           ; key, kernel, users
; kernel, operands, results, layout, series, chunk, series claimed, series finished, holders
%Job = type { ptr, ptr, ptr, ptr, i64, i64, i64, i64, i64 }

@slots = global [$slots x %Slot] zeroinitializer
@load = global ptr null
@message = constant [36 x i8] c"jrobkal could not compile a kernel.\00"

declare ptr @malloc(i64)
declare void @free(ptr)
declare i32 @$yield()
declare i64 @llvm.smin.i64(i64, i64)
$advice

define private ptr @field(ptr %base, i64 %offset) {
  %at = getelementptr i8, ptr %base, i64 %offset
  %value = load ptr, ptr %at
  ret ptr %value
}

; Empty a slot, unless its kernel is running.
define i32 @retire(ptr %slot) {
  %key = atomicrmw xchg ptr %slot, i64 0 seq_cst
  %users.at = getelementptr %Slot, ptr %slot, i32 0, i32 2
  %users = load atomic i64, ptr %users.at seq_cst, align 8
  %idle = icmp eq i64 %users, 0
  %left = select i1 %idle, i64 0, i64 %key
  store atomic i64 %left, ptr %slot seq_cst, align 8
  %result = zext i1 %idle to i32
  ret i32 %result
}

define void @publish(ptr %slot, i64 %key, ptr %kernel) {
  %kernel.at = getelementptr %Slot, ptr %slot, i32 0, i32 1
  store ptr %kernel, ptr %kernel.at
  store atomic i64 %key, ptr %slot seq_cst, align 8
  ret void
}

; Return the slot of a key with one more user, or null.
define private ptr @acquire(i64 %key) {
entry:
  br label %search
search:
  %i = phi i64 [0, %entry], [%following, %next]
  %slot = getelementptr %Slot, ptr @slots, i64 %i
  %own = load atomic i64, ptr %slot seq_cst, align 8
  %matches = icmp eq i64 %own, %key
  br i1 %matches, label %claim, label %next
claim:
  %users = getelementptr %Slot, ptr %slot, i32 0, i32 2
  %more = atomicrmw add ptr %users, i64 1 seq_cst
  %still = load atomic i64, ptr %slot seq_cst, align 8
  %holds = icmp eq i64 %still, %key
  br i1 %holds, label %found, label %retired
found:
  ret ptr %slot
retired:
  %fewer = atomicrmw sub ptr %users, i64 1 seq_cst
  br label %next
next:
  %following = add i64 %i, 1
  %goes_on = icmp slt i64 %following, $slots
  br i1 %goes_on, label %search, label %none
none:
  ret ptr null
}

; Run chunks of series until none is left. A thread that comes late touches only the job.
define private void @work(ptr %job) {
entry:
  %given = load %Job, ptr %job
  %kernel = extractvalue %Job %given, 0
  %operands = extractvalue %Job %given, 1
  %results = extractvalue %Job %given, 2
  %layout = extractvalue %Job %given, 3
  %series = extractvalue %Job %given, 4
  %chunk = extractvalue %Job %given, 5
  %claimed = getelementptr %Job, ptr %job, i32 0, i32 6
  %finished = getelementptr %Job, ptr %job, i32 0, i32 7
  br label %claim
claim:
  %start = atomicrmw add ptr %claimed, i64 %chunk seq_cst
  %is_left = icmp slt i64 %start, %series
  br i1 %is_left, label %run, label %done
run:
  %end = add i64 %start, %chunk
  %stop = call i64 @llvm.smin.i64(i64 %end, i64 %series)
  call void %kernel(ptr %operands, ptr %results, ptr %layout, i64 %start, i64 %stop)
  %before = atomicrmw add ptr %finished, i64 %chunk seq_cst
  br label %claim
done:
  ret void
}

define private void @release(ptr %job) {
  %holders = getelementptr %Job, ptr %job, i32 0, i32 8
  %before = atomicrmw sub ptr %holders, i64 1 seq_cst
  %is_last = icmp eq i64 %before, 1
  br i1 %is_last, label %last, label %done
last:
  call void @free(ptr %job)
  br label %done
done:
  ret void
}

define private void @task(ptr %job) {
  call void @work(ptr %job)
  call void @release(ptr %job)
  ret void
}

; Call the function at this offset of XLA's API on three pointers, and tell whether it succeeded.
define private i1 @ask(ptr %api, i64 %offset, i64 %size, ptr %a, ptr %b, ptr %c) {
  %arguments = alloca { i64, ptr, ptr, ptr, ptr }
  %s0 = insertvalue { i64, ptr, ptr, ptr, ptr } zeroinitializer, i64 %size, 0
  %s1 = insertvalue { i64, ptr, ptr, ptr, ptr } %s0, ptr %a, 2
  %s2 = insertvalue { i64, ptr, ptr, ptr, ptr } %s1, ptr %b, 3
  %s3 = insertvalue { i64, ptr, ptr, ptr, ptr } %s2, ptr %c, 4
  store { i64, ptr, ptr, ptr, ptr } %s3, ptr %arguments
  %function = call ptr @field(ptr %api, i64 %offset)
  %error = call ptr %function(ptr %arguments)
  %succeeded = icmp eq ptr %error, null
  br i1 %succeeded, label %done, label %failed
failed:
  %destroying = insertvalue { i64, ptr, ptr } { i64 24, ptr null, ptr null }, ptr %error, 2
  store { i64, ptr, ptr } %destroying, ptr %arguments
  %destroy = call ptr @field(ptr %api, i64 64)
  call void %destroy(ptr %arguments)
  br label %done
done:
  ret i1 %succeeded
}

; Share a job among XLA's threads, take part in it, and wait for the chunks that others have begun.
define private void @share(ptr %api, ptr %context, ptr %job, i64 %series, i64 %chunk) {
entry:
  %threads.at = alloca i64
  store i64 1, ptr %threads.at
  %counted = call i1 @ask(ptr %api, i64 144, i64 32, ptr %context, ptr %threads.at, ptr null)
  %threads = load i64, ptr %threads.at
  %holders = getelementptr %Job, ptr %job, i32 0, i32 8
  %finished = getelementptr %Job, ptr %job, i32 0, i32 7
  br label %recruit
recruit:
  %workers = phi i64 [1, %entry], [%more, %schedule]
  %more = add i64 %workers, 1
  %covered = mul i64 %workers, %chunk
  %has_work = icmp slt i64 %covered, %series
  %has_thread = icmp slt i64 %workers, %threads
  %wanted = and i1 %has_work, %has_thread
  br i1 %wanted, label %schedule, label %join
schedule:
  %held = atomicrmw add ptr %holders, i64 1 seq_cst
  %scheduled = call i1 @ask(ptr %api, i64 136, i64 40, ptr %context, ptr @task, ptr %job)
  br i1 %scheduled, label %recruit, label %refused
refused:
  call void @release(ptr %job)
  br label %join
join:
  call void @work(ptr %job)
  br label %wait
wait:
  %count = load atomic i64, ptr %finished seq_cst, align 8
  %is_early = icmp slt i64 %count, %series
  br i1 %is_early, label %pause, label %done
pause:
  %yielded = call i32 @$yield()
  br label %wait
done:
  call void @release(ptr %job)
  ret void
}

; Ask for huge pages for the large results, which spares most of the cost of first touching them.
define private void @prepare(ptr %results, i64 %count, ptr %layout) {
entry:
  br label %each
each:
  %i = phi i64 [0, %entry], [%following, %next]
  %following = add i64 %i, 1
  %place = add i64 %i, 3
  %bytes.at = getelementptr i64, ptr %layout, i64 %place
  %bytes = load i64, ptr %bytes.at
  %is_large = icmp sgt i64 %bytes, 4194304
  br i1 %is_large, label %large, label %next
large:
  %offset = mul i64 %i, 8
  %buffer = call ptr @field(ptr %results, i64 %offset)
  %data = call ptr @field(ptr %buffer, i64 24)
  %address = ptrtoint ptr %data to i64
  %beyond = add i64 %address, 65535
  %page = and i64 %beyond, -65536
  %inside = sub i64 %bytes, 131072
  %advised = call i32 @madvise(i64 %page, i64 %inside, i32 14)
  br label %next
next:
  %goes_on = icmp slt i64 %following, %count
  br i1 %goes_on, label %each, label %done
done:
  ret void
}

define ptr @handler(ptr %frame) {
entry:
  %failure = alloca { i64, ptr, ptr, i32 }
  %extension = call ptr @field(ptr %frame, i64 8)
  %is_plain = icmp eq ptr %extension, null
  br i1 %is_plain, label %execute, label %extended
extended:
  %type.at = getelementptr i8, ptr %extension, i64 8
  %type = load i32, ptr %type.at
  %wants_version = icmp eq i32 %type, 1
  br i1 %wants_version, label %version, label %execute
version:
  %metadata = call ptr @field(ptr %extension, i64 24)
  %version.at = getelementptr i8, ptr %metadata, i64 8
  store { i64, ptr, i32, i32, i32 } { i64 24, ptr null, i32 0, i32 3, i32 0 }, ptr %version.at
  ret ptr null
execute:
  %given = load %Frame, ptr %frame
  %api = extractvalue %Frame %given, 2
  %context = extractvalue %Frame %given, 3
  %operands = extractvalue %Frame %given, 5, 4
  %count = extractvalue %Frame %given, 6, 2
  %results = extractvalue %Frame %given, 6, 4
  %attributes = extractvalue %Frame %given, 7, 5
  %key.attribute = call ptr @field(ptr %attributes, i64 0)
  %key.at = call ptr @field(ptr %key.attribute, i64 8)
  %key = load i64, ptr %key.at
  %layout.attribute = call ptr @field(ptr %attributes, i64 8)
  %layout = call ptr @field(ptr %layout.attribute, i64 16)
  br label %find
find:
  %slot = call ptr @acquire(i64 %key)
  %is_missing = icmp eq ptr %slot, null
  br i1 %is_missing, label %missing, label %run
missing:
  %source = call ptr @field(ptr %attributes, i64 16)
  %text = call ptr @field(ptr %source, i64 0)
  %length = call ptr @field(ptr %source, i64 8)
  %load = load ptr, ptr @load
  %loaded = call i32 %load(i64 %key, ptr %text, ptr %length)
  %succeeded = icmp eq i32 %loaded, 1
  br i1 %succeeded, label %find, label %fail
fail:
  store { i64, ptr, ptr, i32 } { i64 28, ptr null, ptr @message, i32 13 }, ptr %failure
  %create = call ptr @field(ptr %api, i64 48)
  %error = call ptr %create(ptr %failure)
  ret ptr %error
run:
  call void @prepare(ptr %results, i64 %count, ptr %layout)
  %kernel = call ptr @field(ptr %slot, i64 8)
  %series = load i64, ptr %layout
  %chunk.at = getelementptr i64, ptr %layout, i64 1
  %chunk = load i64, ptr %chunk.at
  %j0 = insertvalue %Job zeroinitializer, ptr %kernel, 0
  %j1 = insertvalue %Job %j0, ptr %operands, 1
  %j2 = insertvalue %Job %j1, ptr %results, 2
  %j3 = insertvalue %Job %j2, ptr %layout, 3
  %j4 = insertvalue %Job %j3, i64 %series, 4
  %j5 = insertvalue %Job %j4, i64 %chunk, 5
  %j6 = insertvalue %Job %j5, i64 1, 8
  %job = call ptr @malloc(i64 72)
  store %Job %j6, ptr %job
  call void @share(ptr %api, ptr %context, ptr %job, i64 %series, i64 %chunk)
  %users = getelementptr %Slot, ptr %slot, i32 0, i32 2
  %fewer = atomicrmw sub ptr %users, i64 1 seq_cst
  ret ptr null
}
