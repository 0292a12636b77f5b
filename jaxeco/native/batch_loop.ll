; The loop round every kernel: for each group of members, copy their inputs into the workspace, run the kernel, and
; copy their outputs back. LANES stands for the size of a group.

declare void @llvm.memcpy.p0.p0.i64(ptr, ptr, i64, i1)
declare void @llvm.x86.sse.stmxcsr(ptr)
declare void @llvm.x86.sse.ldmxcsr(ptr)

; One array of the batch: its address, the bytes from one member to the next, its offset in the workspace, how many
; numbers a member has in it, and the bytes of each.
%Array = type { ptr, i64, i64, i64, i64 }

define internal void @copy(ptr %to, i64 %to_step, ptr %from, i64 %from_step, i64 %count, i64 %bytes) alwaysinline {
start:
  br label %number
number:
  %i = phi i64 [0, %start], [%next, %copied]
  %to_offset = mul i64 %i, %to_step
  %from_offset = mul i64 %i, %from_step
  %target = getelementptr i8, ptr %to, i64 %to_offset
  %source = getelementptr i8, ptr %from, i64 %from_offset
  switch i64 %bytes, label %eight [i64 4, label %four  i64 1, label %one]
eight:
  call void @llvm.memcpy.p0.p0.i64(ptr %target, ptr %source, i64 8, i1 false)
  br label %copied
four:
  call void @llvm.memcpy.p0.p0.i64(ptr %target, ptr %source, i64 4, i1 false)
  br label %copied
one:
  call void @llvm.memcpy.p0.p0.i64(ptr %target, ptr %source, i64 1, i1 false)
  br label %copied
copied:
  %next = add i64 %i, 1
  %more = icmp slt i64 %next, %count
  br i1 %more, label %number, label %done
done:
  ret void
}

; Between the batch and the workspace, for the group that begins at %first. Spare lanes repeat the %last member.
define internal void @exchange(ptr %w, ptr %arrays, ptr %members, i64 %first, i64 %last, i1 %outwards) {
start:
  br label %next_array
next_array:
  %row = phi ptr [%arrays, %start], [%following, %lane]
  %array = load %Array, ptr %row
  %following = getelementptr %Array, ptr %row, i64 1
  %address = extractvalue %Array %array, 0
  %stride = extractvalue %Array %array, 1
  %offset = extractvalue %Array %array, 2
  %count = extractvalue %Array %array, 3
  %bytes = extractvalue %Array %array, 4
  %step = mul i64 %bytes, LANES
  %is_end = icmp eq i64 %count, 0
  br i1 %is_end, label %done, label %lane
lane:
  %k = phi i64 [0, %next_array], [%next, %lane]
  %wanted = add i64 %first, %k
  %is_spare = icmp sgt i64 %wanted, %last
  %position = select i1 %is_spare, i64 %last, i64 %wanted
  %listed = getelementptr i64, ptr %members, i64 %position
  %member = load i64, ptr %listed
  %of_member = mul i64 %member, %stride
  %in_batch = getelementptr i8, ptr %address, i64 %of_member
  %of_lane = mul i64 %k, %bytes
  %of_both = add i64 %offset, %of_lane
  %in_workspace = getelementptr i8, ptr %w, i64 %of_both
  %to = select i1 %outwards, ptr %in_batch, ptr %in_workspace
  %to_step = select i1 %outwards, i64 %bytes, i64 %step
  %from = select i1 %outwards, ptr %in_workspace, ptr %in_batch
  %from_step = select i1 %outwards, i64 %step, i64 %bytes
  call void @copy(ptr %to, i64 %to_step, ptr %from, i64 %from_step, i64 %count, i64 %bytes)
  %next = add i64 %k, 1
  %more = icmp slt i64 %next, LANES
  br i1 %more, label %lane, label %next_array
done:
  ret void
}

; The lists of arrays end with one that has no numbers. There is at least one member.
define void @run(ptr %w, ptr %inputs, ptr %outputs, ptr %members, i64 %count) {
start:
  ; As in XLA, numbers below the smallest normal one are zero, since arithmetic on them is very slow.
  %settings = alloca i32
  call void @llvm.x86.sse.stmxcsr(ptr %settings)
  %usual = load i32, ptr %settings
  %flushing = or i32 %usual, u0x8040
  store i32 %flushing, ptr %settings
  call void @llvm.x86.sse.ldmxcsr(ptr %settings)
  %last = sub i64 %count, 1
  br label %group
group:
  %first = phi i64 [0, %start], [%next, %group]
  call void @exchange(ptr %w, ptr %inputs, ptr %members, i64 %first, i64 %last, i1 false)
  call void @kernel(ptr %w)
  call void @exchange(ptr %w, ptr %outputs, ptr %members, i64 %first, i64 %last, i1 true)
  %next = add i64 %first, LANES
  %more = icmp slt i64 %next, %count
  br i1 %more, label %group, label %done
done:
  store i32 %usual, ptr %settings
  call void @llvm.x86.sse.ldmxcsr(ptr %settings)
  ret void
}
